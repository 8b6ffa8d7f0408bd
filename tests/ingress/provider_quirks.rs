//! Tests the ways in which OpenID providers differ, against a stand-in that says what each of them would.

use std::net::SocketAddr;

use serde_json::{Value, json};

use super::merged;
use super::providers::{signed_in_as, start_stand_in, visit, with_providers};
use crate::harness::edge::{Answer, Edge};
use crate::harness::{World, python};

fn sign_in(edge: &Edge<'_>, at: SocketAddr, provider: &str, claims: &Value) -> Answer {
    let person = merged(json!({"sub": "1"}), claims.clone());
    edge.ask(&visit(edge, at, &format!("GET /auth/{provider}"), &person))
}

#[test]
fn entra_is_held_to_its_tenants_and_says_why_it_refuses() {
    need!(&python());
    let world = World::new();
    let (_server, at) = start_stand_in(&world);
    let blocks = [
        (
            "many",
            "organizations",
            "allowed_tenants = ['T1']\nsubject_claim = 'oid'",
        ),
        (
            "any",
            "common",
            "allowed_tenants = ['*']\nallowed_emails = ['*@ok.test']\nallowed_orgs = ['0A-1B']",
        ),
        ("careless", "common", ""),
        ("named", "corp.test", ""),
    ];
    let block = |(name, tenant, keys)| format!("name = '{name}'\nurl = 'http://{at}/{tenant}/v2.0'\n{keys}");
    let edge = with_providers(&world, &blocks.map(block));
    let of = |tenant: &str, extra: Value| {
        merged(
            json!({"iss": format!("http://{at}/{tenant}/v2.0"), "tid": tenant, "oid": "o1"}),
            extra,
        )
    };
    assert_eq!(
        signed_in_as(&edge, sign_in(&edge, at, "many", &of("t1", json!({}))))["sub"],
        "many:o1"
    );
    for (provider, claims, status, text) in [
        ("many", of("t2", json!({})), 403, "not in an allowed tenant"),
        ("many", of("t2", json!({"tid": "t1"})), 502, "did not confirm"),
        (
            "any",
            of("t2", json!({"email": "a@ok.test", "xms_edov": true})),
            303,
            "",
        ),
        (
            "any",
            of("t2", json!({"email": "a@ok.test", "xms_edov": false})),
            403,
            "xms_edov",
        ),
        ("any", of("t2", json!({"email": "a@ok.test"})), 403, "xms_edov"),
        ("any", of("t2", json!({"groups": ["0a-1b"]})), 303, ""),
        (
            "any",
            of("t2", json!({"_claim_names": {"groups": "src1"}})),
            403,
            "too many",
        ),
    ] {
        let done = sign_in(&edge, at, provider, &claims).is(status);
        assert!(done.body.contains(text), "{claims}: {}", done.body);
    }
    edge.ask("GET /auth/careless").is(502);
    edge.logged(json!({"reason": "provider careless: it signs for every tenant; list yours in allowed_tenants"}));
    edge.ask("GET /auth/named").is(502);
    let mend = format!("its configuration names the issuer http://{at}/t1/v2.0; if that is right, make it the url");
    edge.logged(json!({"reason": format!("provider named: {mend}")}));
}

#[test]
fn groups_are_found_in_every_shape() {
    need!(&python());
    let world = World::new();
    let (_server, at) = start_stand_in(&world);
    let blocks = [
        ("plain", "groups", "'eng', '/ops', 'corp/**'"),
        ("nested", "resource_access.my.app.roles", "'eng'"),
        ("url", "https://corp.test/groups", "'eng'"),
    ];
    let block = |(name, claim, allowed)| {
        format!("name = '{name}'\nurl = 'http://{at}'\ngroups_claim = '{claim}'\nallowed_orgs = [{allowed}]")
    };
    let edge = with_providers(&world, &blocks.map(block));
    for (provider, claims, status) in [
        ("plain", json!({"groups": ["/Eng"]}), 303),
        ("plain", json!({"groups": ["ops"]}), 303),
        ("plain", json!({"groups": "eng"}), 303),
        ("plain", json!({"groups": {"eng": {}}}), 303),
        ("plain", json!({"groups": ["/corp/a/b"]}), 303),
        ("plain", json!({"userinfo": {"sub": "1", "groups": ["eng"]}}), 303),
        ("plain", json!({"userinfo": {"sub": "2", "groups": ["eng"]}}), 403),
        (
            "plain",
            json!({"groups": ["/other/eng", "/eng/guests", "**", "english"]}),
            403,
        ),
        ("plain", json!({"groups": ["eng"], "userinfo": 401}), 303),
        ("plain", json!({"userinfo": 401}), 403),
        ("plain", json!({"groups": ["eng"], "userinfo": 500}), 502),
        (
            "nested",
            json!({"resource_access": {"my.app": {"roles": ["eng"]}}}),
            303,
        ),
        ("nested", json!({"groups": ["eng"]}), 403),
        ("url", json!({"https://corp.test/groups": ["eng"]}), 303),
    ] {
        assert_eq!(sign_in(&edge, at, provider, &claims).status, status, "{claims}");
    }
}

#[test]
fn the_scopes_and_the_subjects_claim_can_be_chosen() {
    need!(&python());
    let world = World::new();
    let (_server, at) = start_stand_in(&world);
    let keys = format!("name = 'telegram'\nurl = 'http://{at}'\nscopes = ['openid', 'profile']\nsubject_claim = 'id'");
    let edge = with_providers(&world, &[keys]);
    assert!(
        edge.ask("GET /auth/telegram")
            .field("location")
            .contains("&scope=openid+profile&")
    );
    assert_eq!(
        signed_in_as(&edge, sign_in(&edge, at, "telegram", &json!({"id": 42})))["sub"],
        "telegram:42"
    );
    sign_in(&edge, at, "telegram", &json!({})).is(502);
}

#[test]
fn a_providers_error_is_shown_for_what_it_is() {
    need!(&python());
    let world = World::new();
    let (_server, at) = start_stand_in(&world);
    let edge = with_providers(&world, &[format!("name = 'corp'\nurl = 'http://{at}'")]);
    for (error, status, text) in [
        ("access_denied", 400, "cancelled"),
        ("invalid_scope", 502, "answered invalid_scope. Ask the operator"),
        ("temporarily_unavailable", 502, "Try again later"),
    ] {
        let back = visit(&edge, at, "GET /auth/corp", &json!({}));
        let failed = back.replace("code=", &format!("error={error}&error_description=%3Cb%3EAADSTS1&x="));
        let page = edge.ask(&failed).is(status).body;
        assert!(page.contains(text) && page.contains("&lt;b&gt;AADSTS1"), "{page}");
        assert_eq!(page.contains("cancelled"), error == "access_denied");
        edge.logged(json!({"reason": format!("provider corp: it answered {error}")}));
    }
}
