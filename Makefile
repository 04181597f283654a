# Debian keeps nginx, haproxy and dnsmasq outside an ordinary user's path.
export PATH := $(PATH):/usr/sbin:$(HOME)/.cargo/bin

INSTALL := scripts/install-tools cc cmake
# It is a workspace of its own, and the tests look for it beside the covey binary.
SDK_AGENT := --locked --manifest-path tests/sdk-agent/Cargo.toml --target-dir $(or $(CARGO_TARGET_DIR),target)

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
	@$(INSTALL) curl dnsmasq h2load nginx openssl prlimit promtool protoc unshare
	cargo build $(SDK_AGENT)
	cargo test --locked --workspace --no-fail-fast $(ARGS)

lint:
	@$(INSTALL) c++ protoc shellcheck
	cargo fmt --all --check
	cargo fmt --check --manifest-path tests/sdk-agent/Cargo.toml
	cargo clippy --locked --workspace --all-targets -- --deny warnings
	cargo clippy $(SDK_AGENT) -- --deny warnings
	shellcheck .ci/run scripts/*

bench:
	@$(INSTALL) haproxy nginx taskset wrk
	cargo build --locked --release --bin covey --bin covey-bench
	$(or $(CARGO_TARGET_DIR),target)/release/covey-bench $(ARGS)
