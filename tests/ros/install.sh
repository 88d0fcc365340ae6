#!/usr/bin/env bash
# Build an environment with real ROS 2 for tests/ros. It needs cmake and g++. Usage: install.sh [FOLDER]
set -euo pipefail

here=$(cd "$(dirname "$0")" && pwd)
venv=$(realpath -m "${1:-$here/../../.venv-ros}")
recipe=$(cat "$here/install.sh" "$here/requirements.txt" "$here"/ackermann_msgs/{CMakeLists.txt,msg/*} | sha256sum)
if [ "$(cat "$venv/recipe" 2>/dev/null)" = "$recipe" ]; then
    exit 0
fi

"${PYTHON:-python3}" -m venv "$venv"
"$venv/bin/python" -m pip install --quiet --no-compile --disable-pip-version-check -r "$here/requirements.txt"

build=$(mktemp -d)
trap 'rm -rf "$build"' EXIT
export AMENT_PREFIX_PATH=$venv CMAKE_PREFIX_PATH=$venv PATH=$venv/bin:$PATH
{
    cmake -S "$here/ackermann_msgs" -B "$build" -DCMAKE_INSTALL_PREFIX="$venv" -DBUILD_TESTING=OFF \
        -DPython3_EXECUTABLE="$venv/bin/python" &&
        cmake --build "$build" --parallel 2 --target install
} >"$build/log" 2>&1 || {
    cat "$build/log" >&2
    exit 1
}
"$venv/bin/python" -c "import ackermann_msgs.msg, rclpy"
echo "$recipe" >"$venv/recipe"
