# `make run` and `make test` need only Rust and a C compiler; cargo fetches the rest.

CARGO ?= cargo
BENCH := $(CARGO) run --locked --release --package slabtier-bench
SIMULATOR := $(CARGO) test --locked --profile simulate --test simulator --
DOC := RUSTDOCFLAGS="-D warnings" $(CARGO) doc --locked --package slabtier --lib --features serde --no-deps
API := .ci/api "$${CARGO_TARGET_DIR:-target}/doc/slabtier"

.PHONY: run server cluster test test-portable test-shifts check api simulate soak bench ir

# Runs the built-in workload, or replays TRACE=file. FORMAT names the trace's format, and ARGS adds flags.
run:
ifdef TRACE
	$(BENCH) --no-default-features -- replay "$(TRACE)" $(if $(FORMAT),--format "$(FORMAT)") $(ARGS)
else
	$(BENCH) --no-default-features -- run $(ARGS)
endif

server:
	$(CARGO) run --locked --release --features server --bin slabtier-server -- $(ARGS)

# Three servers behind twemproxy, on 127.0.0.1:11211. ARGS adds flags for each.
cluster:
	$(CARGO) build --locked --release --features server --bin slabtier-server
	deploy/cluster.sh "$${CARGO_TARGET_DIR:-target}/release/slabtier-server" $(ARGS)

test:
	$(CARGO) test --locked --workspace --all-features

# The tests of the API and the server again, with io_uring refused. Those that need glommio are left out.
test-portable:
	$(CARGO) test --locked --workspace --all-features --test cache --test server \
		--config 'target."cfg(all())".runner = "$(CURDIR)/.ci/without-io-uring"' -- --skip attach:: --skip glommio

# The quick part of the benchmark of shifts between value sizes. It times nothing.
test-shifts:
	$(CARGO) test --locked --workspace --all-features --bench shifts -- quick

check:
	$(CARGO) fmt --all --check
	$(CARGO) clippy --locked --workspace --all-targets --all-features -- -D warnings
	$(CARGO) clippy --locked --package slabtier-bench --all-targets --no-default-features -- -D warnings
	.ci/imports bench/src io/src $(addprefix shards/src/,flash shard tiers txn)
	$(DOC)
	$(API) | diff -u api.txt - || { echo "The public API has changed. If it has only grown, run: make api"; exit 1; }

# Records the public API, which `make check` compares against. Both need Python 3.
api:
	$(DOC)
	$(API) > api.txt

# Runs the simulator on new seeds for DURATION seconds (60), or on SEEDS seeds starting at FIRST.
# SEED=n replays one seed.
simulate:
	$(SIMULATOR) $(if $(SEED),replay,soak) --exact --ignored --nocapture

# Every feature at once for MINUTES (20), with checked values.
soak:
	$(CARGO) test --locked --profile simulate --test cache -- soak::memory --ignored --nocapture

# slabtier beside quick_cache, moka, foyer and fio.
bench:
	$(BENCH) -- compare $(ARGS)

# The lines of LLVM IR that a program with many calls has to compile.
ir:
	$(CARGO) rustc --locked --release --example many_calls -- --emit "llvm-ir=$${CARGO_TARGET_DIR:-target}/many_calls.ll" \
		-C no-prepopulate-passes -C debuginfo=0 -C lto=off
	wc -l "$${CARGO_TARGET_DIR:-target}/many_calls.ll"
