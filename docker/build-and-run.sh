#!/bin/sh
# Build the image with buildah, which needs no Docker engine, and run a demo and a case on two ranks in it.
# Run as root from the project's root. Without BASE, a Debian base is bootstrapped rather than pulled.
set -eu
for tool in buildah mmdebstrap; do
    command -v $tool >/dev/null || { echo "error: $tool is missing (Debian: apt install $tool)" >&2; exit 1; }
done
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
chmod 755 "$work"
builder="buildah --storage-driver vfs --root $work/storage --runroot $work/run"

pull=--pull
if [ -z "${BASE:-}" ]; then
    BASE=localhost/trixie pull=--pull-never
    mmdebstrap --quiet --variant=apt --include=ca-certificates trixie "$work/base.tar"
    container=$($builder from scratch)
    $builder add --quiet "$container" "$work/base.tar" /
    $builder commit --quiet --rm "$container" $BASE
fi
certificates=${PIP_CERT:+--volume $PIP_CERT:/run/bundle.crt:ro --build-arg PIP_CERT=/run/bundle.crt}
$builder build --isolation chroot $pull --build-arg BASE="$BASE" $certificates -f docker/Dockerfile -t fecontrol .

results=$PWD/out/docker
rm -rf "$results"
install -d -m 777 "$results"
container=$($builder from --pull-never fecontrol)
inside="$builder run --isolation chroot --volume $results:/results $container -- tini -s -g --"
[ "$($inside id -u)" != 0 ]
$inside python /demos/poisson.py
$inside mpiexec -n 2 fecontrol solve /demos/part/heating.toml --output part
grep '"ranks": 2' "$results/part/summary.json"
ls "$results/out/poisson/solution.png" "$results/part/solution.png" "$results/part/report.html"
