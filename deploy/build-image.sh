#!/bin/sh
# Builds the container image. It pulls no other image.
#   IMAGE    its name (default allocdb-sidecar:VERSION, and allocdb-sidecar:dev too)
#   VERSION  what the binary calls itself (default: the project's version)
#   ENGINE   docker or podman (default: the first of them that works)
#   GOARCH   amd64 or arm64 (default: this machine's)
set -eu
cd "$(dirname "$0")/.."

engine=${ENGINE:-}
for candidate in docker podman; do
	if [ -z "$engine" ] && "$candidate" info >/dev/null 2>&1; then
		engine=$candidate
	fi
done
if [ -z "$engine" ]; then
	echo "build-image.sh: neither docker nor podman works here; install one, or set ENGINE" >&2
	exit 1
fi

version=${VERSION:-$(sed -n 's/^__version__ = "\(.*\)"$/\1/p' clients/python/src/allocdb/_version.py)}
context=$(mktemp -d)
trap 'rm -rf "$context"' EXIT
CGO_ENABLED=0 GOOS=linux go build -ldflags "-s -w -X main.version=$version" \
	-o "$context/allocdb-sidecar" ./cmd/allocdb-sidecar
release/licences.sh >"$context/THIRD_PARTY_LICENSES"
mkdir "$context/empty"
# The image's user needs these whatever the builder's umask.
chmod 755 "$context/allocdb-sidecar" "$context/empty"
chmod 644 "$context/THIRD_PARTY_LICENSES"
cp deploy/Dockerfile "$context"
"$engine" build --platform "linux/$(go env GOARCH)" --label "org.opencontainers.image.version=$version" \
	--tag "${IMAGE:-allocdb-sidecar:$version}" --tag "${IMAGE:-allocdb-sidecar:dev}" "$context"
