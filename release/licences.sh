#!/bin/sh
# Prints the licences of the code in the Linux binary, which ask to go where it goes.
set -eu
cd "$(dirname "$0")/.."

modules=$(CGO_ENABLED=0 GOOS=linux go list -deps \
	-f '{{with .Module}}{{if not .Main}}{{.Path}} {{.Dir}}{{end}}{{end}}' ./cmd/allocdb-sidecar)
{
	printf 'Go %s\n' "$(go env GOROOT)"
	printf '%s\n' "$modules" | LC_ALL=C sort -u
} | while read -r name folder; do
	found=
	for file in "$folder"/COPYING* "$folder"/LICEN[CS]E*; do
		if [ -f "$file" ]; then
			found=yes
			printf '==== %s ====\n\n' "$name"
			cat "$file"
			echo
		fi
	done
	[ -n "$found" ] || echo "warning: found no licence for $name" >&2
done
