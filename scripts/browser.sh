#!/bin/sh
# Make sure that there is a browser in which to test the report.
set -eu
for program in chromium chromium-browser google-chrome; do
    command -v $program >/dev/null && exit
done
if [ "$(id -u)" != 0 ] || ! command -v apt-get >/dev/null; then
    echo "error: the tests of the report need Chromium (Debian: apt install chromium)" >&2
    exit 1
fi
echo "installing Chromium"
apt-get update --quiet=2
DEBIAN_FRONTEND=noninteractive apt-get install --quiet=2 --no-install-recommends chromium >/dev/null
