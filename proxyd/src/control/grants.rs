//! The operations on grants, and on invites, which are grants to whoever has a link.

use crackbox_policy::Folder;
use crackbox_store::{Grant, Invite, Scope, now, timestamp};
use http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::operation::{Call, Done, Operation};
use super::page::{After, Listed, PAGE_SIZE, Page};
use super::subjects::{check_grantee, keeping_an_operator};
use crate::crypto::{random_token, sha256_hex};
use crate::identity::{OPERATOR, OPERATOR_ROLE};
use crate::problem::Problem;

/// A user's grants are limited, since each goes into a header of every request.
const MAX_GRANTS: usize = 256;
const INVITE_SECONDS: u32 = 7 * 86_400;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct List {
    /// Only this user's; anyone may see their own.
    sub: Option<String>,
    #[serde(default)]
    after: String,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Give {
    #[schemars(example = &"local:ann")]
    sub: String,
    /// A folder or a glob, as in corp/**; or role:operator.
    #[schemars(example = &"corp/**")]
    scope: String,
    /// Also lets them manage the secrets and narrow the rules of those folders and all below.
    #[serde(default)]
    admin: bool,
    /// Take the subject though no login leads to it, as for one that only a token names.
    #[serde(default)]
    as_written: bool,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Take {
    sub: String,
    scope: String,
}

#[derive(Serialize, JsonSchema)]
struct Granted {
    sub: String,
    scope: String,
    admin: bool,
    granted_by: String,
    granted_at: String,
    /// Whether there is a user of that subject yet.
    has_signed_in: bool,
    /// What to know of a grant that was just given to a subject who has no user yet.
    #[serde(skip_serializing_if = "Option::is_none")]
    note: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Offer {
    #[schemars(example = &"corp/eng")]
    scope: String,
    #[serde(default)]
    admin: bool,
    /// How many people may accept it; 1 by default.
    uses: Option<std::num::NonZeroU16>,
    /// Seconds; a week by default.
    ttl: Option<std::num::NonZeroU32>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Which {
    id: String,
}

#[derive(Serialize, JsonSchema)]
struct Offered {
    id: String,
    scope: String,
    admin: bool,
    uses_left: i64,
    created_by: String,
    expires_at: String,
    /// Shown only when it is made.
    #[serde(skip_serializing_if = "Option::is_none")]
    url: Option<String>,
}

pub(super) fn operations() -> Vec<Operation> {
    vec![
        Operation::new("grants.list", "GET /v1/grants 200", "List grants", list).for_users(),
        Operation::new("grants.create", "POST /v1/grants 201", "Give a user a group", give),
        Operation::new(
            "grants.delete",
            "DELETE /v1/grants 204",
            "Take a group away, and end that user's streams",
            take,
        ),
        Operation::new("invites.list", "GET /v1/invites 200", "List open invites", list_invites),
        Operation::new(
            "invites.create",
            "POST /v1/invites 201",
            "Make a link that gives a grant",
            create_invite,
        ),
        Operation::new(
            "invites.delete",
            "DELETE /v1/invites/{id} 204",
            "Withdraw an invite",
            withdraw_invite,
        ),
    ]
}

fn list(call: &Call<'_>, List { sub, after }: List) -> Result<Page<Granted>, Problem> {
    if sub.as_ref() != Some(&call.asker.sub) {
        call.require_operator()?;
    }
    let grants = match sub {
        Some(sub) => call.store.grants_of(&sub)?,
        None => call
            .store
            .grants(after.split_once('\t').unwrap_or_default(), PAGE_SIZE)?,
    };
    let shown: Result<Vec<_>, _> = grants.into_iter().map(|grant| Granted::of(call, grant)).collect();
    Ok(Page::of(shown?, PAGE_SIZE))
}

fn give(
    call: &Call<'_>,
    Give {
        sub,
        scope,
        admin,
        as_written,
    }: Give,
) -> Result<Granted, Problem> {
    Scope::user(&sub)?;
    let note = if as_written {
        None
    } else {
        check_grantee(call, sub.trim())?
    };
    let grant = Grant {
        sub: sub.trim().into(),
        scope: canonical_scope(&scope)?,
        is_admin: admin,
        granted_by: call.asker.sub.clone(),
        granted_at: now(),
    };
    call.store.put_grant(&grant)?;
    if call.store.grants_of(&grant.sub)?.len() > MAX_GRANTS {
        return Err(format!("a user has at most {MAX_GRANTS} grants; use a glob").into());
    }
    Ok(Granted {
        note,
        ..Granted::of(call, grant)?
    })
}

fn take(call: &Call<'_>, Take { sub, scope }: Take) -> Result<Done, Problem> {
    let scope = canonical_scope(&scope)?;
    let was_there = keeping_an_operator(call, || Ok(call.store.delete_grant(sub.trim(), &scope)?))?;
    if !was_there {
        return Err(Problem::new(StatusCode::NOT_FOUND, "no such grant"));
    }
    Ok(Done {})
}

fn list_invites(call: &Call<'_>, After { after }: After) -> Result<Page<Offered>, Problem> {
    let invites = call.store.invites(&after, PAGE_SIZE)?;
    Ok(Page::of(invites.into_iter().map(Offered::from), PAGE_SIZE))
}

fn create_invite(call: &Call<'_>, offer: Offer) -> Result<Offered, Problem> {
    let token = random_token();
    let invite = Invite {
        id: sha256_hex(token.as_bytes()),
        scope: canonical_scope(&offer.scope)?,
        is_admin: offer.admin,
        uses_left: offer.uses.map_or(1, |uses| uses.get().into()),
        created_by: call.asker.sub.clone(),
        expires_at: now() + i64::from(offer.ttl.map_or(INVITE_SECONDS, Into::into)),
    };
    call.store.add_invite(&invite)?;
    Ok(Offered {
        url: Some(format!("{}/auth/invite/{token}", call.asker.origin)),
        ..invite.into()
    })
}

fn withdraw_invite(call: &Call<'_>, Which { id }: Which) -> Result<Done, Problem> {
    if !call.store.delete_invite(&id)? {
        return Err(Problem::new(StatusCode::NOT_FOUND, "no such invite"));
    }
    Ok(Done {})
}

fn canonical_scope(text: &str) -> Result<String, Problem> {
    let scope = text.trim().trim_matches('/');
    if scope == OPERATOR || scope.eq_ignore_ascii_case(OPERATOR_ROLE) {
        return Ok(OPERATOR_ROLE.into());
    }
    // A glob must be spelled as a folder would be, with its stars taken for letters.
    let is_canonical = |folder: Folder| !folder.is_global() && folder.as_str().len() == scope.len();
    let is_path = scope.len() <= 256 && scope.replace('*', "x").parse().is_ok_and(is_canonical);
    if is_path && !scope.starts_with("role:") {
        Ok(scope.into())
    } else {
        Err(format!("a scope is a folder, a glob such as corp/**, or {OPERATOR_ROLE}").into())
    }
}

impl Granted {
    fn of(call: &Call<'_>, grant: Grant) -> Result<Self, Problem> {
        Ok(Self {
            has_signed_in: call.store.user(&grant.sub)?.is_some(),
            note: None,
            sub: grant.sub,
            scope: grant.scope,
            admin: grant.is_admin,
            granted_by: grant.granted_by,
            granted_at: timestamp(grant.granted_at),
        })
    }
}

impl From<Invite> for Offered {
    fn from(invite: Invite) -> Self {
        Self {
            id: invite.id,
            scope: invite.scope,
            admin: invite.is_admin,
            uses_left: invite.uses_left,
            created_by: invite.created_by,
            expires_at: timestamp(invite.expires_at),
            url: None,
        }
    }
}

impl Listed for Granted {
    const PLURAL: &'static str = "grants";

    fn cursor(&self) -> String {
        format!("{}\t{}", self.sub, self.scope)
    }
}

impl Listed for Offered {
    const PLURAL: &'static str = "invites";

    fn cursor(&self) -> String {
        self.id.clone()
    }
}
