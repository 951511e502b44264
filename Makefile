# `make run` and `make test` need only Rust and a C compiler; cargo fetches the rest.

CARGO ?= cargo
BENCH := $(CARGO) run --locked --release --package slabtier-bench
SIMULATOR := $(CARGO) test --locked --profile simulate --test simulator --

.PHONY: run server cluster test check simulate bench

# The built-in workload, or with TRACE=file a replay. FORMAT names its format, and ARGS adds flags.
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

check:
	$(CARGO) fmt --all --check
	$(CARGO) clippy --locked --workspace --all-targets --all-features -- -D warnings
	$(CARGO) clippy --locked --package slabtier-bench --all-targets --no-default-features -- -D warnings
	RUSTDOCFLAGS="-D warnings" $(CARGO) doc --locked --package slabtier --lib --features serde --no-deps

# New seeds for DURATION seconds (60), or SEEDS of them from FIRST. SEED=n replays one.
simulate:
	$(SIMULATOR) $(if $(SEED),replay,soak) --exact --ignored --nocapture

# slabtier beside quick_cache, moka and foyer.
bench:
	$(BENCH) -- compare $(ARGS)
