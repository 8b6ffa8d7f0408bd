//! The operations on users.

use crackbox_store::{User, timestamp};
use http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::operation::{Call, Done, Operation, no_such_user};
use super::page::{After, Listed, PAGE_SIZE, Page};
use super::subjects::keeping_an_operator;
use crate::problem::Problem;
use crate::users::{add_local, display_name};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Create {
    /// Their subject becomes local:USERNAME.
    #[schemars(example = &"ann")]
    username: String,
    #[schemars(extend("writeOnly" = true), length(min = 8))]
    #[expect(dead_code, reason = "the handler is given its hash")]
    password: String,
    name: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Which {
    sub: String,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Update {
    sub: String,
    name: Option<String>,
    /// A new one, which also signs them out.
    #[schemars(extend("writeOnly" = true), length(min = 8))]
    password: Option<String>,
    /// One of their accounts, which will no longer lead to them.
    unlink: Option<String>,
    /// End all their sessions.
    #[serde(default)]
    sign_out: bool,
}

#[derive(Serialize, JsonSchema)]
struct Shown {
    sub: String,
    name: String,
    has_password: bool,
    accounts: Vec<String>,
    created_at: String,
}

pub(super) fn operations() -> Vec<Operation> {
    vec![
        Operation::new("users.list", "GET /v1/users 200", "List users", list),
        Operation::new(
            "users.create",
            "POST /v1/users 201",
            "Add a user with a password and no grants",
            create,
        )
        .setting_a_password(),
        Operation::new(
            "users.get",
            "GET /v1/users/{sub} 200",
            "Show a user; anyone may see themselves",
            get,
        )
        .for_users(),
        Operation::new("users.update", "PATCH /v1/users/{sub} 200", "Change a user", update).setting_a_password(),
        Operation::new(
            "users.delete",
            "DELETE /v1/users/{sub} 204",
            "Delete a user with their grants, sessions and secrets",
            delete,
        ),
    ]
}

fn list(call: &Call<'_>, After { after }: After) -> Result<Page<Shown>, Problem> {
    let users = call.store.users(&after, PAGE_SIZE)?;
    let users: Result<Vec<_>, _> = users.into_iter().map(|user| shown(call, user)).collect();
    Ok(Page::of(users?, PAGE_SIZE))
}

fn create(call: &Call<'_>, input: Create) -> Result<Shown, Problem> {
    let hash = call
        .password_hash
        .clone()
        .ok_or_else(|| Problem::bad_request("give a password"))?;
    let user = add_local(call.store, &input.username, &input.name.unwrap_or_default(), hash)?;
    shown(call, user)
}

fn get(call: &Call<'_>, Which { sub }: Which) -> Result<Shown, Problem> {
    if sub != call.asker.sub {
        call.require_operator()?;
    }
    shown(call, call.user(&sub)?)
}

fn update(call: &Call<'_>, input: Update) -> Result<Shown, Problem> {
    let sub = &input.sub;
    let mut user = call.user(sub)?;
    if let Some(hash) = &call.password_hash {
        if !sub.starts_with("local:") {
            return Err(Problem::bad_request("only a local: user has a password"));
        }
        user.password_hash = hash.clone();
    }
    if let Some(name) = &input.name {
        user.name = display_name(name);
    }
    call.store.put_user(&user)?;
    if let Some(account) = &input.unlink {
        let was_linked = call.store.unlink_account(account, sub)?;
        if !was_linked {
            return Err(Problem::new(StatusCode::NOT_FOUND, "they have no such account"));
        }
    }
    if input.sign_out || input.password.is_some() || input.unlink.is_some() {
        call.store.end_sessions(sub, None)?;
    }
    shown(call, user)
}

fn delete(call: &Call<'_>, Which { sub }: Which) -> Result<Done, Problem> {
    let was_there = keeping_an_operator(call, || Ok(call.store.delete_user(&sub)?))?;
    if was_there { Ok(Done {}) } else { Err(no_such_user()) }
}

fn shown(call: &Call<'_>, user: User) -> Result<Shown, Problem> {
    Ok(Shown {
        accounts: call.store.accounts_of(&user.sub)?,
        sub: user.sub,
        name: user.name,
        has_password: !user.password_hash.is_empty(),
        created_at: timestamp(user.created_at),
    })
}

impl Listed for Shown {
    const PLURAL: &'static str = "users";

    fn cursor(&self) -> String {
        self.sub.clone()
    }
}
