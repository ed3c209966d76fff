GOLANGCI_LINT_VERSION := v2.15.0
PYTHON ?= python3
DATA ?= data
CLUSTER ?= data-cluster
DURATION ?= 10m
DIST_FLAGS ?= -trimpath

# The binary is static. The tests and linters share its compiled packages, unless they need the race detector.
export CGO_ENABLED := 0

BINARY := $(CURDIR)/bin/allocdb-sidecar
COMPAT := internal/test/compat
VENV := $(CURDIR)/.venv
GOLANGCI_LINT := $(CURDIR)/.tools/$(GOLANGCI_LINT_VERSION)/golangci-lint

.PHONY: build run run-cluster test test-go test-python test-cluster test-compat image dist test-dist test-image test-deploy test-root test-netns lint lint-go lint-python tools soak soak-cluster soak-netns mutants bench-go bench-peers clean

build:
	go build -ldflags '-X main.version=$(VERSION)' -o $(BINARY) ./cmd/allocdb-sidecar

run: build
	$(BINARY) serve --data $(DATA) $(ARGS)

run-cluster: build
	@exec deploy/run-cluster.sh $(BINARY) $(CLUSTER) $(ARGS)

test: test-go test-python

# The race detector makes a test up to ten times slower, and finds nothing where one goroutine
# does all the work. That is so in these packages, and in these long tests of others.
SERIAL_PACKAGES := executor/state|internal/test/sim
SERIAL_TESTS := AMemberKilledAtAnyStep|AFlippedByteGives|.*SurvivesAnyInterruption|WhatEachSyncPolicyRisks
SERIAL_TESTS := $(SERIAL_TESTS)|CrashAtEveryOperation|RandomFaults|EndlessListsAreRefused
SERIAL_TESTS := ^Test($(SERIAL_TESTS)|MemoryFollowsTheNamesKept|NoTextMakesTheReaderPanic|LongListsCrossEveryBuffer)
# lint runs go vet.
GO_TEST = ALLOCDB_BINARY=$(BINARY) go test -vet=off -count=1

test-go: build
	CGO_ENABLED=1 $(GO_TEST) -race -skip '$(SERIAL_TESTS)' $$(go list ./... | grep -Ev '/($(SERIAL_PACKAGES))$$')
	$(GO_TEST) -run '$(SERIAL_TESTS)' $$(grep -rlE --include '*_test.go' '^func $(SERIAL_TESTS:^%=%)' . | xargs dirname | sort -u)
	$(GO_TEST) $$(go list ./... | grep -E '/($(SERIAL_PACKAGES))$$')
	cd bench && go test -count=1 ./...

test-python: build $(VENV)/installed
	cd clients/python && ALLOCDB_BINARY=$(BINARY) $(VENV)/bin/pytest -q

test-cluster: build $(VENV)/installed
	ALLOCDB_BINARY=$(BINARY) go test -count=1 -timeout 30m -tags drills ./internal/test/drills $(ARGS)

# Needs the whole git history.
test-compat: $(VENV)/installed
	cd $(COMPAT)/apidiff && go test -count=1 .
	go test -count=1 -tags compat ./$(COMPAT)

dist: $(VENV)/release-installed
	$(VENV)/bin/python release/make_dist.py $(DIST_FLAGS)

# Needs bash, zsh and fish.
test-dist: dist
	$(VENV)/bin/pytest -q --timeout 300 release

image:
	VERSION=$(VERSION) deploy/build-image.sh

# Needs podman and runc, or docker.
test-image:
	go test -count=1 -tags image ./deploy

# Needs promtool and systemd-analyze.
test-deploy: build $(VENV)/deploy-installed
	ALLOCDB_BINARY=$(BINARY) go test -count=1 -tags deploy ./deploy

# Needs root, loop devices, and mkfs for ext4, XFS and btrfs. Its tests have the
# build tag `root`, and names that start with TestRoot.
test-root: build
	ALLOCDB_BINARY=$(BINARY) go test -count=1 -tags root -run '^TestRoot' \
		$$(grep -rl --include '*_test.go' '^//go:build.*root' . | xargs dirname | sort -u)

# Needs root, iproute2 and nftables. Its tests have the build tag `netns`, and names that start with TestNetns.
test-netns: build
	ALLOCDB_BINARY=$(BINARY) go test -count=1 -tags netns -run '^TestNetns' -parallel 4 ./internal/test/linearize ./internal/test/field

lint: lint-go lint-python

lint-go: $(GOLANGCI_LINT)
	@unformatted=$$(gofmt -l $$(go list -f '{{.Dir}}' ./...) bench) && test -z "$$unformatted" || { echo "not gofmt-ed: $$unformatted"; exit 1; }
	go vet -tags image,deploy,root,netns,compat,drills ./...
	$(GOLANGCI_LINT) run --build-tags image,deploy,root,netns,compat,drills ./...
	cd bench && go vet -tags peers ./... && $(GOLANGCI_LINT) run --build-tags peers ./...
	cd $(COMPAT)/apidiff && go vet . && $(GOLANGCI_LINT) run .

lint-python: $(VENV)/installed
	cd clients/python && $(VENV)/bin/ruff check . && $(VENV)/bin/ruff format --check . && $(VENV)/bin/mypy --strict src
	cd release && $(VENV)/bin/ruff check . && $(VENV)/bin/ruff format --check . && $(VENV)/bin/mypy --strict .
	cd clients/python && $(VENV)/bin/ruff check --config pyproject.toml ../../$(COMPAT) && $(VENV)/bin/ruff format --check --config pyproject.toml ../../$(COMPAT)
	cd clients/python && $(VENV)/bin/mypy --strict ../../$(COMPAT)/testdata

tools: $(GOLANGCI_LINT) $(VENV)/deploy-installed $(VENV)/release-installed

$(GOLANGCI_LINT):
	GOBIN=$(@D) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_LINT_VERSION)

$(VENV)/installed: clients/python/requirements-dev.txt clients/python/pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install --quiet --disable-pip-version-check -r clients/python/requirements-dev.txt -e clients/python
	$(VENV)/bin/pip install --quiet --disable-pip-version-check --no-warn-conflicts --upgrade --target $(VENV)/pytest6 pytest==6.2.5
	touch $@

$(VENV)/deploy-installed: $(VENV)/installed deploy/requirements.txt
	$(VENV)/bin/pip install --quiet --disable-pip-version-check -r deploy/requirements.txt
	touch $@

# After the other, since two runs of pip must not share an environment.
$(VENV)/release-installed: $(VENV)/deploy-installed release/requirements.txt
	$(VENV)/bin/pip install --quiet --disable-pip-version-check -r release/requirements.txt
	touch $@

soak:
	go test ./internal/test/sim -run '^TestSoak$$' -timeout 0 -v -soak $(DURATION)

soak-netns: build
	ALLOCDB_BINARY=$(BINARY) go test -count=1 -tags netns ./internal/test/linearize -run '^TestNetns' -timeout 0 -v -soak $(DURATION)

FAULTS ?= 1000000
LEADERS ?= 100000
soak-cluster:
	go test ./internal/test/sim -run '^TestClusterSoak$$' -timeout 0 -v -faults $(FAULTS) -leaders $(LEADERS)

mutants:
	go run ./internal/test/sim/mutants

bench-go: build
	ALLOCDB_BINARY=$(BINARY) go test -p 1 -run '^$$' -bench . -timeout 30m ./...

bench-peers: build
	cd bench && go run . --binary $(BINARY) $(ARGS)

clean:
	rm -rf bin dist .tools .venv
