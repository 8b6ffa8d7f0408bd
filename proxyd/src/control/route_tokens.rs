//! The operations on the tokens of chat links and webhooks.
//!
//! Every face mints through [`mint`], so the tiers hold on all of them.

use std::num::NonZeroU32;

use crackbox_policy::{Folder, group_matches};
use crackbox_store::{RouteToken, TokenFilter, now, timestamp};
use http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::operation::{Call, Done, Operation, not_an_admin, parsed};
use super::page::{Listed, PAGE_SIZE, Page};
use crate::crypto::{random_token, sha256_hex};
use crate::problem::Problem;

/// A folder's tier is the number of slashes in it.
const LAST_MINTING_TIER: usize = 2;
/// Every link's context is kept in memory, and goes with each of its messages.
const MAX_CONTEXT: usize = 4096;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct ChatLink {
    /// The issuer's folder; yours, if you have just one.
    #[schemars(example = &"corp")]
    owner_folder: Option<String>,
    /// That folder, or one below it.
    target_folder: Option<String>,
    jid_suffix: Option<String>,
    /// Seconds until it ends; by default it does not.
    ttl: Option<NonZeroU32>,
    /// Instructions for whoever reads its messages, which carry them as link_context.
    context: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Webhook {
    /// Who will be sending, as in github.
    #[schemars(example = &"github")]
    source_label: String,
    /// The issuer's folder; yours, if you have just one.
    #[schemars(example = &"corp")]
    owner_folder: Option<String>,
    /// That folder, or one below it.
    target_folder: Option<String>,
    jid_suffix: Option<String>,
    /// Seconds until it ends; by default it does not.
    ttl: Option<NonZeroU32>,
    /// Instructions for whoever reads its messages, which carry them as link_context.
    context: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct List {
    /// By default, every folder of yours.
    owner_folder: Option<String>,
    #[serde(default)]
    after: String,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Revoke {
    jid: String,
    owner_folder: Option<String>,
    /// Only this one of the jid's tokens.
    id: Option<String>,
}

#[derive(Serialize, JsonSchema)]
struct Minted {
    /// Shown only now.
    token: String,
    url: String,
    jid: String,
    owner_folder: String,
    created_at: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    expires_at: Option<String>,
}

#[derive(Serialize, JsonSchema)]
struct Shown {
    /// The start of its hash.
    id: String,
    jid: String,
    owner_folder: String,
    created_at: String,
    expires_at: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    context: Option<String>,
}

pub(super) fn operations() -> Vec<Operation> {
    let all = [
        Operation::new(
            "issue_chat_link",
            "POST /v1/route_tokens/chat 201",
            "Make a link to a web chat",
            chat_link,
        ),
        Operation::new(
            "issue_webhook",
            "POST /v1/route_tokens/hook 201",
            "Make a URL for a webhook",
            webhook,
        ),
        Operation::new(
            "list_tokens",
            "GET /v1/route_tokens 200",
            "List links and webhooks",
            list,
        ),
        Operation::new(
            "revoke_token",
            "DELETE /v1/route_tokens/{jid} 204",
            "Revoke a jid's tokens, and close their streams",
            revoke,
        ),
    ];
    all.map(Operation::for_users).into()
}

fn chat_link(call: &Call<'_>, link: ChatLink) -> Result<Minted, Problem> {
    mint(call, link, None)
}

fn webhook(call: &Call<'_>, hook: Webhook) -> Result<Minted, Problem> {
    let link = ChatLink {
        owner_folder: hook.owner_folder,
        target_folder: hook.target_folder,
        jid_suffix: hook.jid_suffix,
        ttl: hook.ttl,
        context: hook.context,
    };
    mint(call, link, Some(hook.source_label))
}

/// With a `source` the token is a webhook's, and otherwise a chat link's.
fn mint(call: &Call<'_>, wanted: ChatLink, source: Option<String>) -> Result<Minted, Problem> {
    let target = unless_blank(wanted.target_folder);
    let owner = unless_blank(wanted.owner_folder)
        .or_else(|| sole_folder(call))
        .or_else(|| target.clone());
    let owner: Folder = parsed(&owner.ok_or_else(|| Problem::bad_request("give owner_folder"))?)?;
    let target = match target {
        Some(target) => parsed(&target)?,
        None => owner.clone(),
    };
    check_may_mint(call, &owner, &target)?;

    let is_hook = source.is_some();
    let mut jid = format!("{}:{target}", if is_hook { "hook" } else { "web" });
    for label in [source, unless_blank(wanted.jid_suffix)].into_iter().flatten() {
        jid = format!("{jid}/{}", checked_label(&label)?);
    }
    let token = random_token();
    let created_at = now();
    let stored = RouteToken {
        token_hash: sha256_hex(token.as_bytes()),
        jid,
        folder: target.to_string(),
        owner_folder: owner.to_string(),
        created_at,
        expires_at: wanted.ttl.map(|ttl| created_at + i64::from(ttl.get())),
        context: checked_context(wanted.context)?,
    };
    call.store.add_token(&stored)?;
    let origin = &call.asker.origin;
    let url = if is_hook {
        format!("{origin}/hook/{token}")
    } else {
        format!("{origin}/chat/{token}/")
    };
    Ok(Minted {
        token,
        url,
        jid: stored.jid,
        owner_folder: stored.owner_folder,
        created_at: timestamp(created_at),
        expires_at: stored.expires_at.map(timestamp),
    })
}

fn check_may_mint(call: &Call<'_>, owner: &Folder, target: &Folder) -> Result<(), Problem> {
    let forbidden = |text: String| Err(Problem::new(StatusCode::FORBIDDEN, text));
    if owner.as_str().is_empty() {
        return Err(Problem::bad_request("owner_folder must name a folder"));
    }
    let belongs_to = membership(call)?;
    if !belongs_to(owner) {
        return forbidden(format!("you are not in {owner}"));
    }
    if owner.as_str().matches('/').count() > LAST_MINTING_TIER {
        return forbidden(format!(
            "{owner} is in tier 3 or deeper, which cannot mint; issue it from a folder above"
        ));
    }
    if !target.lineage().any(|above| above == owner.as_str()) {
        return forbidden(format!("{target} is not {owner} or below it"));
    }
    Ok(())
}

fn checked_label(label: &str) -> Result<&str, Problem> {
    let label = label.trim();
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_-".contains(&byte);
    if !(1..=64).contains(&label.len()) || !label.bytes().all(is_allowed) {
        return Err(Problem::bad_request(
            "a source_label or jid_suffix is up to 64 letters, digits, dashes and underscores",
        ));
    }
    Ok(label)
}

fn checked_context(context: Option<String>) -> Result<String, Problem> {
    let context = unless_blank(context).unwrap_or_default();
    if context.len() > MAX_CONTEXT || context.contains('\0') {
        return Err(Problem::bad_request("a context is text of up to 4,096 bytes"));
    }
    Ok(context)
}

fn unless_blank(text: Option<String>) -> Option<String> {
    text.filter(|text| !text.trim().is_empty())
}

fn list(call: &Call<'_>, List { owner_folder, after }: List) -> Result<Page<Shown>, Problem> {
    let owner: Option<Folder> = owner_folder.as_deref().map(parsed).transpose()?;
    let belongs_to = membership(call)?;
    let filter = match &owner {
        Some(owner) if belongs_to(owner) => TokenFilter::Owner(owner.as_str()),
        Some(owner) => return Err(Problem::new(StatusCode::FORBIDDEN, format!("you are not in {owner}"))),
        None => TokenFilter::All,
    };
    let tokens = call.store.tokens(filter)?.into_iter();
    let visible = tokens.filter(|token| belongs_to(&owner_of(token))).map(Shown::from);
    Ok(Page::of(visible.filter(|token| token.id > after), PAGE_SIZE))
}

fn revoke(call: &Call<'_>, Revoke { jid, owner_folder, id }: Revoke) -> Result<Done, Problem> {
    let owner: Option<Folder> = owner_folder.as_deref().map(parsed).transpose()?;
    let administers = call.administered()?;
    let mut tokens = call.store.tokens(TokenFilter::Jid(jid.trim()))?;
    if let Some(owner) = owner {
        tokens.retain(|token| owner_of(token) == owner);
    }
    if let Some(id) = id {
        tokens.retain(|token| id_of(token) == id);
    }
    if tokens.is_empty() {
        return Err(Problem::new(StatusCode::NOT_FOUND, "no such token"));
    }
    // All are revoked or none, so that success means that no link to the jid is left.
    if let Some(foreign) = tokens.iter().map(owner_of).find(|owner| !administers(owner)) {
        return Err(not_an_admin(&foreign));
    }
    for token in &tokens {
        call.store.delete_token(&token.token_hash)?;
    }
    Ok(Done {})
}

/// A test of whether the asker is a member or an admin of a folder.
fn membership(call: &Call<'_>) -> Result<impl Fn(&Folder) -> bool, Problem> {
    let administers = call.administered()?;
    let groups = call.asker.groups.clone();
    let is_member = move |folder: &Folder| groups.iter().any(|group| group_matches(group, folder.as_str()));
    Ok(move |folder: &Folder| administers(folder) || (!folder.is_global() && is_member(folder)))
}

/// The asker's folder, if they have just one group.
fn sole_folder(call: &Call<'_>) -> Option<String> {
    let [group] = &call.asker.groups[..] else { return None };
    let folder: Folder = group.trim_end_matches("/**").parse().ok()?;
    Some(folder.as_str().into())
}

/// An owner that cannot be read counts as the global folder, which only operators administer.
fn owner_of(token: &RouteToken) -> Folder {
    token.owner_folder.parse().unwrap_or_default()
}

fn id_of(token: &RouteToken) -> String {
    token.token_hash.chars().take(16).collect()
}

impl From<RouteToken> for Shown {
    fn from(token: RouteToken) -> Self {
        Self {
            id: id_of(&token),
            jid: token.jid,
            owner_folder: token.owner_folder,
            created_at: timestamp(token.created_at),
            expires_at: token.expires_at.map(timestamp),
            context: unless_blank(Some(token.context)),
        }
    }
}

impl Listed for Shown {
    const PLURAL: &'static str = "tokens";

    fn cursor(&self) -> String {
        self.id.clone()
    }
}
