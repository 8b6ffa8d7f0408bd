//! Finds the user's login to a registry: in `DOCKER_AUTH_CONFIG`, with a credential helper, or in `config.json`.
//!
//! The `docker_credential` crate would run any helper on `PATH` for as long as it likes, even one that a sandbox wrote.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use base64::Engine as _;
use base64::prelude::BASE64_STANDARD;
use crackbox::load::{Opener, OutsideCommand};
use crackbox_sandbox::docker::RegistryLogin;
use serde_json::Value;

use super::folder::{self, CONFIG_FILE};
use crate::policy::CheckedFiles;
use crate::terminal::say;

const HUB: &str = "docker.io";
/// The name under which helpers keep the login to Docker Hub.
const HUB_SERVER: &str = "https://index.docker.io/v1/";
/// A helper gives this as the user's name when the secret is an identity token.
const TOKEN_USER: &str = "<token>";

/// A source that fails is named and passed over, since the image may be public.
pub(crate) fn find(registry: &str) -> Option<RegistryLogin> {
    let in_variable = || {
        let text = std::env::var("DOCKER_AUTH_CONFIG").unwrap_or_default();
        folder::parse(&text).context("DOCKER_AUTH_CONFIG is not JSON")
    };
    let in_file = || folder::read_json(&folder::path_of(CONFIG_FILE)?);
    let registry = registry_of(registry);
    let search = |config: Result<Value>| {
        let config = or_say(config)?;
        let from_helper = or_say(ask_helper(&config, &registry)).flatten();
        from_helper.or_else(|| or_say(stored(&config, &registry)).flatten())
    };
    search(in_variable()).or_else(|| search(in_file()))
}

fn or_say<T>(outcome: Result<T>) -> Option<T> {
    outcome.inspect_err(|error| say!("{error:#}; going on without it")).ok()
}

fn stored(config: &Value, registry: &str) -> Result<Option<RegistryLogin>> {
    let Some((server, entry)) = entry_for(&config["auths"], registry) else {
        return Ok(None);
    };
    let text = |key: &str| entry[key].as_str().filter(|text| !text.trim().is_empty());
    let mut login = RegistryLogin {
        server: server.into(),
        user: text("username").unwrap_or_default().into(),
        password: text("password").unwrap_or_default().into(),
        identity_token: text("identitytoken").map(Into::into),
    };
    if let Some(encoded) = text("auth") {
        let fault = || format!("the `auth` for {registry} is not USER:PASSWORD in base64");
        (login.user, login.password) = decode_pair(encoded).with_context(fault)?;
    }
    let is_empty = login.password.is_empty() && login.identity_token.is_none();
    Ok((!is_empty).then_some(login))
}

/// People make these with `echo USER:PASSWORD | base64`, which adds a line end and wraps long lines.
fn decode_pair(encoded: &str) -> Option<(String, String)> {
    let encoded: String = encoded.split_whitespace().collect();
    let pair = String::from_utf8(BASE64_STANDARD.decode(encoded).ok()?).ok()?;
    let (user, password) = pair.trim_end_matches(['\r', '\n']).split_once(':')?;
    Some((user.into(), password.into()))
}

fn ask_helper(config: &Value, registry: &str) -> Result<Option<RegistryLogin>> {
    let chosen = entry_for(&config["credHelpers"], registry).map_or(&config["credsStore"], |(_, name)| name);
    let Some(name) = chosen.as_str().map(str::trim).filter(|name| !name.is_empty()) else {
        return Ok(None);
    };
    let program = format!("docker-credential-{name}");
    let server = if registry == HUB { HUB_SERVER } else { registry };
    let reply = run_helper(&program, server)
        .with_context(|| format!("cannot ask {} for the login to {registry}", program.escape_debug()))?;
    let user = reply["Username"].as_str().unwrap_or_default();
    let Some(secret) = reply["Secret"].as_str().filter(|secret| !secret.is_empty()) else {
        return Ok(None);
    };
    let is_token = user == TOKEN_USER;
    Ok(Some(RegistryLogin {
        server: server.into(),
        user: if is_token { "" } else { user }.into(),
        password: if is_token { "" } else { secret }.into(),
        identity_token: is_token.then(|| secret.into()),
    }))
}

/// Gives `null` if the helper has no such login, which it reports as a failure with a fixed text.
fn run_helper(program: &str, server: &str) -> Result<Value> {
    let is_made_of = |text: &str, signs: &str| text.chars().all(|c| c.is_ascii_alphanumeric() || signs.contains(c));
    ensure!(
        is_made_of(program, "._-") && is_made_of(server, "._-:/[]"),
        "a name may have only letters, digits, dots, dashes and underscores"
    );
    let line = format!(
        r#"reply=$(printf %s '{server}' | {program} get); status=$?
        case $reply in 'credentials not found'*) echo null ;; *) printf %s "$reply"; exit $status ;; esac"#
    );
    let opener: Arc<dyn Opener> = Arc::new(CheckedFiles(folder::planted()?));
    let reply = OutsideCommand::new(&line, &opener).run()?;
    folder::parse(reply.expose()).context("its answer is not JSON")
}

/// A key that is spelled just as the registry is wins over a URL.
fn entry_for<'a>(table: &'a Value, registry: &str) -> Option<(&'a str, &'a Value)> {
    let entries = table.as_object()?.iter();
    let (server, entry) = entries
        .filter(|(server, _)| registry_of(server) == registry)
        .min_by_key(|(server, _)| ![registry, HUB_SERVER].contains(&server.as_str()))?;
    Some((server, entry))
}

/// A server is named by its host or by a URL.
fn registry_of(server: &str) -> String {
    let after_scheme = server.trim().rsplit("://").next().unwrap_or_default();
    let host = after_scheme.split('/').next().unwrap_or_default().to_ascii_lowercase();
    match host.as_str() {
        "index.docker.io" | "registry-1.docker.io" => HUB.into(),
        _ => host,
    }
}
