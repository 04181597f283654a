# Debian keeps nginx, haproxy and dnsmasq outside an ordinary user's path.
export PATH := $(PATH):/usr/sbin:$(HOME)/.cargo/bin

INSTALL := scripts/install-tools cc cmake

.PHONY: build demo tour test lint bench

build:
	@$(INSTALL)
	cargo build --locked --release --bin covey

# The demo is a debug build, which is ready minutes sooner.
demo:
	@$(INSTALL)
	cargo run --locked --bin covey -- demo $(ARGS)

tour:
	@$(MAKE) --no-print-directory demo ARGS=--tour

test:
	@$(INSTALL) curl dnsmasq h2load nginx prlimit promtool
	cargo test --locked --workspace --no-fail-fast $(ARGS)

lint:
	@$(INSTALL) c++ shellcheck
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets -- --deny warnings
	shellcheck .ci/run scripts/*

bench:
	@$(INSTALL) haproxy nginx taskset wrk
	cargo build --locked --release --bin covey --bin covey-bench
	$(or $(CARGO_TARGET_DIR),target)/release/covey-bench $(ARGS)
