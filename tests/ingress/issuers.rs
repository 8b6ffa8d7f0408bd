//! Tests the bearer tokens of other issuers: which count, for whom, and how the keys are kept.

use serde_json::{Value, json};

use super::{merged, route};
use crate::harness::edge::Edge;
use crate::harness::issuers::StandIn;
use crate::harness::{Run, World, python, wait_until};

/// `keys` go into the block of the issuer `corp`, whose audience is `ours`.
fn trusting<'a>(world: &'a World, issuer: &StandIn, keys: &str) -> Edge<'a> {
    let routes = json!([
        route("/", "user", json!({})),
        route("/maybe/", "optional", json!({})),
        route("/events", "user", json!({"require_groups": ["team"]})),
    ]);
    let url = format!("http://{}/corp", issuer.address);
    world.edge(
        routes,
        &format!("[[issuer]]\nname = 'corp'\nurl = '{url}'\naudiences = ['ours']\n{keys}"),
    )
}

fn token(issuer: &StandIn, extra: Value) -> String {
    issuer.bearer(merged(json!({"sub": "ann", "aud": "ours"}), extra))
}

fn status(edge: &Edge<'_>, credential: &str) -> u16 {
    edge.ask(&format!("GET /\n{credential}")).status
}

#[test]
fn a_token_counts_only_if_its_issuer_signed_it_for_us_and_for_now() {
    need!(&python());
    let world = World::new();
    let issuer = StandIn::start(&world);
    let edge = trusting(&world, &issuer, "");
    let now = crackbox_store::now();
    for (claims, reason) in [
        (json!({"aud": "theirs"}), "the token is for another audience"),
        (json!({"aud": null}), "the token is for another audience"),
        (json!({"exp": now - 1}), "the token has ended"),
        (json!({"exp": null}), "the token has ended"),
        (json!({"nbf": now + 600}), "the token has not begun; check the clocks"),
    ] {
        let refused = edge.ask(&format!("GET /\n{}", token(&issuer, claims))).is(401);
        assert_eq!(refused.field("www-authenticate"), r#"Bearer error="invalid_token""#);
        edge.logged(json!({"status": 401, "reason": reason}));
    }
    let foreign = token(&issuer, json!({"iss": "https://other.test"}));
    assert_eq!(status(&edge, &foreign), 401);
    assert_eq!(issuer.calls_to("/v1/keys"), 0);

    let good = token(
        &issuer,
        json!({"aud": ["theirs", "ours"], "name": "Ann", "groups": ["**"]}),
    );
    assert_eq!(status(&edge, &good), 200);
    let seen = ["x-user-sub", "x-user-name", "x-user-groups"].map(|name| world.field_seen(name).unwrap());
    assert_eq!(seen, ["corp:ann", "Ann", "null"]);
    assert_eq!(world.field_seen("authorization"), None);
    assert_eq!(status(&edge, &token(&issuer, json!({"sub": "bob"}))), 200);
    assert_eq!(issuer.calls_to("/v1/keys"), 1);

    let unusable = [
        json!({"key": "unpublished", "kid": "1"}),
        json!({"key": "shared"}),
        json!({"key": "none"}),
        json!({"sub": null}),
        json!({"cnf": {"jkt": "a-key"}}),
    ];
    std::thread::scope(|scope| {
        for claims in unusable {
            let (edge, bearer) = (&edge, token(&issuer, claims.clone()));
            scope.spawn(move || assert_eq!(status(edge, &bearer), 401, "{claims}"));
        }
    });

    // A token that is not for us may be the backend's own.
    edge.ask(&format!("GET /maybe/\n{foreign}")).is(200);
    assert_eq!(world.field_seen("x-user-sub"), None);
    assert!(foreign.ends_with(&world.field_seen("authorization").unwrap()));

    let brief = token(&issuer, json!({"exp": crackbox_store::now() + 2}));
    wait_until("a remembered token to end", || status(&edge, &brief) == 401);
}

#[test]
fn keys_are_followed_through_a_rotation_and_an_outage() {
    need!(&python());
    let world = World::new();
    let issuer = StandIn::start(&world);
    let edge = trusting(&world, &issuer, "");
    let signed_by = |key: &str| status(&edge, &token(&issuer, json!({"key": key})));
    issuer.set(json!({"is_down": true}));
    assert_eq!(signed_by("1"), 503);
    issuer.set(json!({"is_down": false}));
    assert_eq!(signed_by("1"), 200);

    // A new key counts at once, and many tokens that miss it together cost one or two fetches.
    issuer.set(json!({"published": ["1", "2"], "max_age": 1}));
    let tokens = [(); 12].map(|()| token(&issuer, json!({"key": "2"})));
    std::thread::scope(|scope| {
        for bearer in &tokens {
            scope.spawn(|| assert_eq!(status(&edge, bearer), 200));
        }
    });
    assert!(issuer.calls_to("/v1/keys") <= 4);

    issuer.set(json!({"published": ["2"]}));
    wait_until("the withdrawn key to be dropped", || signed_by("1") == 401);
    let fetches = issuer.calls_to("/v1/keys");
    issuer.set(json!({"is_down": true}));
    wait_until("a fetch to fail", || {
        assert_eq!(signed_by("2"), 200);
        issuer.calls_to("/v1/keys") > fetches
    });
    assert_eq!(signed_by("2"), 200);
}

#[test]
fn a_tokens_holder_has_the_grants_given_here_and_loses_streams_with_them() {
    need!(&python(), "curl");
    let world = World::new();
    let issuer = StandIn::start(&world);
    let edge = trusting(&world, &issuer, "");
    let ann = token(&issuer, json!({}));
    edge.ask(&format!("GET /events\n{ann}")).is(403);
    edge.api("POST /v1/grants", json!({"sub": "corp:ann", "scope": "team"}))
        .is(201);
    let stream = edge.curl(&format!("-N -H '{ann}' http://{{edge}}/events")).start();
    stream.line_after("data: first");
    world.set_up("grant main delete corp:ann team");
    assert!(!stream.finish().status.success());
    edge.ask(&format!("GET /events\n{ann}")).is(403);
}

on_postgres_too!(a_tokens_holder_has_the_grants_given_here_and_loses_streams_with_them);

#[test]
fn scopes_groups_and_tenants_narrow_who_counts() {
    need!(&python());
    let world = World::new();
    let issuer = StandIn::start(&world);
    let at = issuer.address;
    let keys = format!(
        "scopes = ['api']\ngroups_claim = 'realm_access.roles'\nallowed_orgs = ['Staff']
        [[issuer]]\nname = 'entra'\nurl = 'http://{at}/common/v2.0'\naudiences = ['app']\nallowed_tenants = ['T1']
        subject_claim = 'oid'\nscopes = ['api://app/use']"
    );
    let edge = trusting(&world, &issuer, &keys);
    let staff = json!({"roles": ["staff"]});
    let of_tenant = |named: &str, tid: &str| json!({"iss": format!("http://{at}/{named}/v2.0"), "tid": tid, "aud": "app", "oid": "o1", "scp": "use"});
    for (claims, expected) in [
        (json!({"scope": "openid api", "realm_access": staff}), 200),
        (json!({"scp": ["api"], "realm_access": staff}), 200),
        (json!({"scope": "api", "realm_access": {"roles": ["guest"]}}), 403),
        (of_tenant("t2", "t2"), 403),
        (of_tenant("t2", "t1"), 401),
        (of_tenant("t1", "t1"), 200),
    ] {
        assert_eq!(status(&edge, &token(&issuer, claims.clone())), expected, "{claims}");
    }
    assert_eq!(world.field_seen("x-user-sub").unwrap(), "entra:o1");
    let lacking = token(&issuer, json!({"scope": "apix", "realm_access": staff}));
    let refused = edge.ask(&format!("GET /\n{lacking}")).is(403);
    assert_eq!(
        refused.field("www-authenticate"),
        r#"Bearer error="insufficient_scope""#
    );
}

#[test]
fn a_token_for_a_resource_opens_nothing_else() {
    need!(&python());
    let world = World::new();
    let issuer = StandIn::start(&world);
    let edge = trusting(
        &world,
        &issuer,
        "resources = ['https://app.test/tools/mcp']\nscopes = ['api']",
    );
    let ask = |path: &str, rest: &str| edge.ask(&format!("GET {path}\nHost: app.test\n{rest}"));
    let metadata = "/.well-known/oauth-protected-resource/tools/mcp";
    assert_eq!(
        ask("/tools/mcp?a=b", "").is(401).field("www-authenticate"),
        format!(r#"Bearer resource_metadata="https://app.test{metadata}?a=b", scope="api""#)
    );
    let expected = json!({
        "resource": "https://app.test/tools/mcp?a=b",
        "authorization_servers": [format!("http://{}/corp", issuer.address)],
        "bearer_methods_supported": ["header"],
        "scopes_supported": ["api"],
    });
    assert_eq!(ask(&format!("{metadata}?a=b"), "").is(200).json(), expected);
    assert_eq!(ask("/other", "").is(401).field("www-authenticate"), "Bearer");
    // The metadata of any other URL is its backend's affair.
    ask("/.well-known/oauth-protected-resource/other", "").is(401);

    let aimed = token(
        &issuer,
        json!({"aud": "https://app.test/tools/mcp?a=b", "scope": "api"}),
    );
    for (path, expected) in [
        ("/tools/mcp", 200),
        ("/tools/mcp/messages", 200),
        ("/tools/mcpx", 401),
        ("/tools/mcp/../../v1/routes", 401),
        ("/tools/mcp/..%2f..%2fsecret", 400),
        ("/mcp", 401),
    ] {
        assert_eq!(ask(path, &aimed).status, expected, "{path}");
    }
    edge.ask(&format!("GET /tools/mcp\nHost: other.test\n{aimed}")).is(401);
}

#[test]
fn an_issuer_that_cannot_be_safe_is_refused_at_the_start() {
    let world = World::new();
    let check = |keys: &str| {
        let mut proxyd = world.proxyd(json!([]), &format!("[[issuer]]\n{keys}"));
        proxyd.arg("check").env("SECRET", "x").finish()
    };
    let good = "name = 'corp'\nurl = 'https://sso.test'\naudiences = ['ours']";
    check(good).says("is good");
    check(&good.replace("https", "http")).says("https url");
    check(&good.replace("'corp'", "'local'")).says("a name of its own");
    check(&good.replace("audiences = ['ours']", "")).says("give it audiences or resources");
    check(&format!("{good}\nresources = ['mcp']")).says("resources: write an https URL");
    let provider = "[login]\npublic_url = 'https://app.test'
        [[provider]]\nname = 'corp'\nurl = 'https://other.test'\nclient_id = 'c'\nclient_secret_variable = 'SECRET'";
    check(&format!("{good}\n{provider}")).says("has another url");
}
