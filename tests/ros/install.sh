#!/usr/bin/env bash
# Build an environment with real ROS 2 for tests/ros. It needs cmake and g++. Usage: install.sh [FOLDER]
set -euo pipefail

here=$(cd "$(dirname "$0")" && pwd)
venv=$(realpath -m "${1:-$here/../../.venv-ros}")
recipe=$(cat "$here/install.sh" "$here/requirements.txt" "$here"/*_msgs/{CMakeLists.txt,msg/*} | sha256sum)
if [ "$(cat "$venv/recipe" 2>/dev/null)" = "$recipe" ]; then
    exit 0
fi

"${PYTHON:-python3}" -m venv "$venv"
"$venv/bin/python" -m pip install --quiet --no-compile --disable-pip-version-check -r "$here/requirements.txt"

build=$(mktemp -d)
trap 'rm -rf "$build"' EXIT
export AMENT_PREFIX_PATH=$venv CMAKE_PREFIX_PATH=$venv PATH=$venv/bin:$PATH
for package in ackermann_msgs tf2_msgs; do
    {
        cmake -S "$here/$package" -B "$build/$package" -DCMAKE_INSTALL_PREFIX="$venv" -DBUILD_TESTING=OFF \
            -DPython3_EXECUTABLE="$venv/bin/python" &&
            cmake --build "$build/$package" --parallel 2 --target install
    } >"$build/log" 2>&1 || {
        cat "$build/log" >&2
        exit 1
    }
done
"$venv/bin/python" -c "import ackermann_msgs.msg, rclpy, tf2_msgs.msg"
echo "$recipe" >"$venv/recipe"
