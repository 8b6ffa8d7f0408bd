//! Turns variables and the file into [`Settings`], whole or not at all. Each error names the key at fault.

use std::collections::{HashMap, HashSet};
use std::mem::take;
use std::path::Path;
use std::sync::LazyLock;

use crackbox_policy::parse_range;
use crackbox_relay::{text_file, tls};
use ipnet::IpNet;

use super::certificate::{complete_acme, read_pair};
use super::document::{Document, routes_in_json};
use super::file::{File, Listener};
use super::issuer::trusted_issuers;
use super::listeners::{all_listeners, listen_address};
use super::login::{Login, parse_origin};
use super::route::reachable::check_reachable;
use super::route::{MAIN_LISTENER, Route};
use super::{Account, Fixed, Settings, Variables};
use crate::authd::Authd;
use crate::backend::Backend;
use crate::error::{Error, at};
use crate::identity::jwt::Logins;
use crate::identity::password::is_hash;
use crate::identity::{Identity, Signer};
use crate::issuer::terms::Terms;

/// Stands in for a missing `PROXYD_HMAC_SECRET`, and stays the same through reloads.
static EPHEMERAL_SECRET: LazyLock<String> = LazyLock::new(|| hex::encode(rand::random::<[u8; 32]>()));

impl Settings {
    pub fn load(variables: Variables, path: Option<&Path>) -> Result<Self, Error> {
        let variable = |name: &str| variables.get(name).map(|value| value.trim());
        let document = path.map(Document::read).transpose()?.unwrap_or_default();
        let mut file: File = document.parse()?;
        resolve_paths(&mut file, path.and_then(Path::parent).unwrap_or(Path::new("")));

        let signer = Signer::new(variable("PROXYD_HMAC_SECRET").unwrap_or(&EPHEMERAL_SECRET));
        let signer = signer.ok_or("it is empty").map_err(at("PROXYD_HMAC_SECRET"))?;
        let fixed = Fixed {
            listeners: all_listeners(&file, variable("PROXYD_LISTEN"))?,
            metrics_listen: file.metrics_listen.clone(),
            access_log: variable("PROXYD_ACCESS_LOG").unwrap_or("-").into(),
            extra_roots: file
                .backend_ca
                .as_deref()
                .map(read_roots)
                .transpose()?
                .unwrap_or_default(),
        };

        let sites = document.routes(take(&mut file.site), "site", Some("/"))?;
        let seed = variable("PROXYD_ROUTES_JSON").map(routes_in_json).transpose();
        let seed = seed.map_err(at("PROXYD_ROUTES_JSON"))?;
        let login = take(&mut file.login).complete(take(&mut file.provider), &variables)?;
        check_routes(&sites, &fixed.listeners, login.public_host()).map_err(at("site"))?;
        if let Some(routes) = &seed {
            check_routes(routes, &fixed.listeners, login.public_host()).map_err(at("PROXYD_ROUTES_JSON"))?;
        }

        file.rate_limit.check().map_err(at("rate_limit"))?;
        if let Some(address) = &file.metrics_listen {
            listen_address(address).map_err(at("metrics_listen"))?;
        }
        for pair in &file.certificate {
            read_pair(pair).map_err(at("certificate"))?;
        }
        for origin in &mut file.trusted_origins {
            *origin = parse_origin(origin).map_err(at("trusted_origins"))?;
        }
        if let Some(acme) = &mut file.acme {
            complete_acme(acme, &fixed.listeners, &variables)?;
        }
        if let Some(text) = variable("WEBHOOK_RATE_WEB") {
            file.links.web_rate = parse_rate(text).map_err(at("WEBHOOK_RATE_WEB"))?;
        }
        if let Some(text) = variable("WEBHOOK_RATE_HOOK") {
            file.links.hook_rate = parse_rate(text).map_err(at("WEBHOOK_RATE_HOOK"))?;
        }
        if let Some(url) = variable("ROUTER_URL") {
            Backend::base(url).map_err(at("ROUTER_URL"))?;
            if variable("CHANNEL_SECRET").is_none() {
                return Err(at("CHANNEL_SECRET")("ROUTER_URL needs it"));
            }
        }

        let mut issuers = trusted_issuers(take(&mut file.issuer), &login)?;
        let authd = authd(&variables, &login).map_err(at("AUTHD_URL"))?;
        if let Some(authd) = &authd {
            issuers.add(authd.issuer(), Terms::Authd);
        }

        let logins = variable("AUTH_SECRET").and_then(Logins::new);
        Ok(Self {
            logins: logins
                .ok_or("set it to a long random text")
                .map_err(at("AUTH_SECRET"))?,
            trusted_proxies: trusted_proxies(variable("TRUSTED_PROXIES").unwrap_or_default(), &file)?,
            balancers: parse_ranges("proxy_protocol", &file.proxy_protocol)?,
            accounts: accounts(&file, &signer).map_err(at("account"))?,
            sites: sites.into_iter().map(|route| (route.place(), route)).collect(),
            login,
            issuers,
            authd,
            seed,
            signer,
            fixed,
            file,
            variables,
        })
    }
}

/// Paths in the file are relative to the `folder` that holds it.
fn resolve_paths(file: &mut File, folder: &Path) {
    for pair in &mut file.certificate {
        pair.cert = folder.join(&pair.cert);
        pair.key = folder.join(&pair.key);
    }
    if let Some(path) = &mut file.backend_ca {
        *path = folder.join(&path);
    }
}

/// Checks what no route shows by itself: that it is the only one of its place and id, and that requests can reach it.
fn check_routes(routes: &[Route], listeners: &[Listener], public_host: Option<&str>) -> Result<(), String> {
    let mut places = HashSet::new();
    let mut ids = HashSet::new();
    for route in routes {
        check_reachable(route, public_host)?;
        let is_new_place = places.insert(route.place());
        let is_new_id = route.id.is_empty() || ids.insert(&route.id);
        if !(is_new_place && is_new_id) {
            return Err(format!(
                "two routes have the place or id of {}{}",
                route.host, route.path
            ));
        }
        if !listeners.iter().any(|listener| listener.name == route.listener) {
            return Err(format!(
                "there is no listener {:?}; add it, or use {MAIN_LISTENER}",
                route.listener
            ));
        }
    }
    Ok(())
}

fn authd(variables: &Variables, login: &Login) -> Result<Option<Authd>, &'static str> {
    let variable = |name: &str| variables.get(name).map(|value| value.trim());
    let Some(url) = variable("AUTHD_URL") else {
        return Ok(None);
    };
    if login.host_prefix || login.cookie_domain.is_some() {
        return Err("authd sets the login's cookie its own way; take out login.host_prefix and login.cookie_domain");
    }
    Authd::new(url, variable("AUTHD_SERVICE_NAME"), variable("AUTHD_SERVICE_KEY")).map(Some)
}

fn parse_rate(text: &str) -> Result<u32, &'static str> {
    text.parse().map_err(|_| "write a number of messages a minute")
}

/// The ranges in the variable, and then those in the file.
fn trusted_proxies(variable: &str, file: &File) -> Result<Vec<IpNet>, Error> {
    let mut ranges = Vec::new();
    for text in variable.split([',', ' ', '\n']).filter(|text| !text.is_empty()) {
        ranges.push(parse_range(text).map_err(at("TRUSTED_PROXIES"))?);
    }
    ranges.extend(parse_ranges("trusted_proxies", &file.trusted_proxies)?);
    Ok(ranges)
}

fn parse_ranges(key: &str, texts: &[String]) -> Result<Vec<IpNet>, Error> {
    texts
        .iter()
        .map(|text| parse_range(text.trim()).map_err(at(key)))
        .collect()
}

fn accounts(file: &File, signer: &Signer) -> Result<HashMap<String, Account>, String> {
    let mut accounts = HashMap::new();
    for account in &file.account {
        let name = account.name.trim();
        let hash = account.password_hash.trim();
        if !is_hash(hash) {
            return Err(format!(
                "the password_hash of {name:?} is not bcrypt or argon2; `proxyd hash-password` makes one"
            ));
        }
        let is_free = !name.contains(':') && !accounts.contains_key(name);
        let Some(identity) = Identity::new(name, name, account.groups.clone(), signer).filter(|_| is_free) else {
            return Err(format!("give {name:?} a name of its own, with no colon"));
        };
        accounts.insert(
            name.to_owned(),
            Account {
                password_hash: hash.to_owned(),
                identity,
            },
        );
    }
    Ok(accounts)
}

fn read_roots(path: &Path) -> Result<String, Error> {
    let text = text_file::read(path).map_err(at("backend_ca"))?;
    tls::certificates_in(&text).ok_or_else(|| at("backend_ca")(format!("{} holds no PEM certificates", path.display())))
}
