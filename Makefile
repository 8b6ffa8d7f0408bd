.PHONY: test lint prerequisites

VENV := target/venv

test: lint
	cargo test --workspace --locked --no-fail-fast

lint: prerequisites
	cargo fmt --all --check
	cargo clippy --workspace --all-targets --locked -- -D warnings
	$(VENV)/bin/ruff check --no-cache --line-length 120 .
	$(VENV)/bin/ruff format --no-cache --line-length 120 --check .
	$(VENV)/bin/mypy --strict --cache-dir target/mypy examples
	tsc --noEmit --strict --allowJs --checkJs --target es2021 --module es2020 proxyd/src/dash/main.js proxyd/src/dash/chat.js

prerequisites:
	@sh tests/prerequisites.sh $(VENV)
