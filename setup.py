"""The one thing setup.cfg cannot say: find the packages, and also ship tracks/ as `f0_tracks`."""

from setuptools import find_packages, setup

packages = find_packages(include=["f0_*"])
roots = {name: name for name in packages if "." not in name}
setup(packages=[*packages, "f0_tracks"], package_dir={**roots, "f0_tracks": "tracks"})
