#!/bin/sh
# Run a command as the owner of the working folder, so that the results belong to the host's user.
set -eu
user=$(id -u)
[ "$user" != 0 ] || user=$(stat -c %u .)

# That user has no home in the image, and the form compiler and Matplotlib need one for caches.
if [ "$user" != 0 ]; then
    export HOME="/tmp/home-$user"
fi
if [ "$user" != "$(id -u)" ]; then
    exec setpriv --reuid "$user" --regid "$(stat -c %g .)" --clear-groups "$0" "$@"
fi
mkdir -p "$HOME"
exec "$@"
