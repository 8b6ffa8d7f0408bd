//! Reads `[[issuer]]`, which names a server whose bearer tokens count as logins.

use serde::Deserialize;

use super::login::{Kind, Login, check_name, normalize_list, trimmed_or};
use crate::error::{Error, at};
use crate::issuer::discovery::is_private_channel;
use crate::issuer::resource::Resource;
use crate::issuer::server::Issuer;
use crate::issuer::terms::{Configured, Terms};
use crate::issuer::tokens::TrustedIssuers;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct IssuerBlock {
    /// Starts its callers' subjects.
    name: String,
    url: String,
    jwks_url: Option<String>,
    /// A token for one of these counts everywhere.
    audiences: Vec<String>,
    /// A token for one of these URLs counts only there. By default it is our own `/mcp`.
    resources: Option<Vec<String>>,
    scopes: Vec<String>,
    subject_claim: String,
    groups_claim: String,
    allowed_orgs: Option<Vec<String>>,
    allowed_tenants: Option<Vec<String>>,
}

pub(super) fn trusted_issuers(blocks: Vec<IssuerBlock>, login: &Login) -> Result<TrustedIssuers, Error> {
    let mut trusted = TrustedIssuers::default();
    for block in blocks {
        let place = format!("issuer {:?}", block.name);
        let (issuer, terms) = block.complete(login, &trusted).map_err(at(place))?;
        trusted.add(issuer, Terms::Configured(Box::new(terms)));
    }
    Ok(trusted)
}

impl IssuerBlock {
    fn complete(mut self, login: &Login, earlier: &TrustedIssuers) -> Result<(Issuer, Configured), String> {
        let name = self.name.trim().to_lowercase();
        check_name(&name, earlier.configured().any(|other| other.name == name))?;
        let url = self.url.trim();
        let jwks_url = self.jwks_url.as_ref().map(|url| url.trim().to_owned());
        if url.is_empty() || !is_private_channel(jwks_url.as_deref().unwrap_or(url)) {
            return Err("it needs an https url, or else its tokens' iss as the url and an https jwks_url".into());
        }
        if earlier.configured().any(|other| is_same_url(&other.url, url)) {
            return Err("another issuer has that url; list all its audiences in one block".into());
        }
        normalize_list(&mut self.allowed_orgs);
        normalize_list(&mut self.allowed_tenants);
        let mut terms = Configured {
            name,
            url: url.into(),
            audiences: self.audiences.iter().map(|audience| audience.trim().into()).collect(),
            resources: self.resources(login).map_err(|why| format!("resources: {why}"))?,
            scopes: checked_scopes(&self.scopes)?,
            subject_claim: trimmed_or(&self.subject_claim, "sub"),
            groups_claim: trimmed_or(&self.groups_claim, "groups"),
            allowed_orgs: self.allowed_orgs,
            needs_sign_in: false,
        };
        if terms.audiences.is_empty() && terms.resources.is_empty() {
            return Err("give it audiences or resources, or set an https AUTH_BASE_URL for /mcp".into());
        }
        // A provider of the same name has the same subjects, so it must be the same server.
        if let Some(provider) = login.providers.iter().find(|provider| provider.name == terms.name) {
            let is_same = matches!(provider.kind, Kind::Oidc | Kind::Google)
                && is_same_url(&provider.url, url)
                && provider.subject_claim == terms.subject_claim;
            if !is_same {
                return Err("the provider of that name has another url or subject_claim; rename one".into());
            }
            let skips_lists = provider.has_allow_list() && terms.allowed_orgs.is_none();
            let skips_tenants = provider.allowed_tenants.is_some() && self.allowed_tenants.is_none();
            terms.needs_sign_in = skips_lists || skips_tenants;
        }
        Ok((Issuer::new(url, jwks_url, self.allowed_tenants), terms))
    }

    fn resources(&self, login: &Login) -> Result<Vec<Resource>, &'static str> {
        if let Some(urls) = &self.resources {
            return urls.iter().map(|url| Resource::parse(url)).collect();
        }
        let own = login
            .public_url
            .iter()
            .filter_map(|origin| Resource::parse(&format!("{origin}/mcp")).ok());
        Ok(own.collect())
    }
}

/// Scopes stand between quotes in a header, so they may hold only what RFC 6749 §3.3 allows.
fn checked_scopes(listed: &[String]) -> Result<Vec<String>, &'static str> {
    let scopes: Vec<String> = listed
        .iter()
        .flat_map(|entry| entry.split_whitespace())
        .map(String::from)
        .collect();
    let is_allowed = |byte: u8| byte.is_ascii_graphic() && !b"\"\\".contains(&byte);
    if !scopes.iter().all(|scope| scope.bytes().all(is_allowed)) {
        return Err("a scope is ASCII with no quote or backslash");
    }
    Ok(scopes)
}

fn is_same_url(one: &str, other: &str) -> bool {
    one.trim_end_matches('/') == other.trim_end_matches('/')
}
