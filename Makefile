.PHONY: test lint prerequisites reference picture soak fuzz bench dist

VENV := target/venv
BLACKBOX := cargo test --workspace --locked --test blackbox --
SECONDS ?= 120

# Many tests wait for a server or a timer, so there is one more of them at once than there are cores.
THREADS ?= $(shell expr $$(getconf _NPROCESSORS_ONLN) + 1)

test: lint
	cargo test --workspace --locked --no-fail-fast -- --test-threads $(THREADS)

lint: prerequisites
	cargo fmt --all --check
	rustfmt --check --edition 2024 fuzz/targets/*.rs
	python3 -B -m unittest discover --quiet -s ci
	python3 -B ci/layers.py
	sh ci/dependencies.sh
	sh ci/actions.sh $(VENV)/bin/python
	cargo clippy --workspace --all-targets --locked -- -D warnings
	sh ci/macos.sh
	$(VENV)/bin/ruff check --no-cache --line-length 120 .
	$(VENV)/bin/ruff format --no-cache --line-length 120 --check .
	$(VENV)/bin/mypy --strict --cache-dir target/mypy examples bench ci/layers.py
	tsc --noEmit --strict --allowJs --checkJs --target es2021 --module es2020 proxyd/src/dash/main.js proxyd/src/dash/chat.js proxyd/src/dash/login.js

prerequisites:
	@sh tests/prerequisites.sh $(VENV)

reference:
	UPDATE_REFERENCE=1 $(BLACKBOX) the_reference_is

picture: prerequisites
	cargo build --locked --bins
	$(VENV)/bin/python -B tests/clients/picture.py target/debug docs/dashboard.png

soak: prerequisites
	SOAK_SECONDS=$(SECONDS) $(BLACKBOX) --nocapture soak::

# The code under test has no unsafe, so no sanitizer is needed, and so no nightly compiler.
fuzz:
	cargo fuzz --version || cargo install --locked cargo-fuzz
	cp Cargo.lock fuzz/
	mkdir -p fuzz/corpus && cp -r fuzz/seeds/. fuzz/corpus
	for target in $$(cargo fuzz list); do \
		cargo fuzz run --sanitizer none --codegen-units 16 $$target -- -dict=fuzz/words.dict -max_total_time=$(SECONDS) || exit; \
	done

bench:
	sh tests/prerequisites.sh $(VENV) dnsmasq-base dnsperf squid-openssl wrk
	cargo build --profile dist --locked
	$(if $(filter 0,$(shell id -u)),,sudo) python3 bench/measure.py --chart docs/performance.svg

dist:
	cargo build --profile dist --locked
	sh packaging/build.sh target/dist target/dist
