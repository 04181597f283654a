# Debian keeps nginx, haproxy and dnsmasq outside an ordinary user's path.
export PATH := $(PATH):/usr/sbin:$(HOME)/.cargo/bin

INSTALL := scripts/install-tools cc cmake
LAB := ip libfaketime nft unshare
TARGET := $(or $(CARGO_TARGET_DIR),target)
# It is a workspace of its own, and the tests look for it beside the covey binary.
SDK_AGENT := --locked --manifest-path tests/sdk-agent/Cargo.toml --target-dir $(TARGET)

.PHONY: build demo tour test lint jepsen jepsen-proof bench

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
	@$(INSTALL) curl dnsmasq h2load nginx openssl prlimit promtool protoc $(LAB)
	cargo build $(SDK_AGENT)
	cargo test --locked --workspace --no-fail-fast $(ARGS)

lint:
	@$(INSTALL) c++ protoc shellcheck
	cargo fmt --all --check
	cargo fmt --check --manifest-path tests/sdk-agent/Cargo.toml
	cargo clippy --locked --workspace --all-targets --all-features -- --deny warnings
	cargo clippy $(SDK_AGENT) -- --deny warnings
	shellcheck .ci/run scripts/*

jepsen:
	@$(INSTALL) $(LAB)
	cargo build --locked --release --bin covey --bin covey-jepsen
	$(TARGET)/release/covey-jepsen run $(ARGS)

# The binary with the bugs is moved aside, so that nothing else runs it by mistake.
jepsen-proof:
	@$(INSTALL) $(LAB)
	cargo build --locked --bin covey --bin covey-jepsen --features covey/planted-bugs
	mv $(TARGET)/debug/covey $(TARGET)/debug/covey-with-bugs
	$(TARGET)/debug/covey-jepsen prove --covey $(TARGET)/debug/covey-with-bugs

bench:
	@$(INSTALL) haproxy nginx taskset wrk
	cargo build --locked --release --bin covey --bin covey-bench
	$(TARGET)/release/covey-bench $(ARGS)
