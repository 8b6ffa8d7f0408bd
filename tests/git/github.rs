//! `--repo` and `--push` on GitHub's other hosts and in its REST API.

use super::SECRET;
use crate::harness::{KEY, Run, World};

#[test]
fn on_github_it_covers_the_api_and_archives_and_no_way_to_a_ref() {
    let world = World::new();
    let check = |policy: &str, request: &str| world.binary(&format!("check --preset github {policy} {request}"));
    let reading = "--repo https://github.com/acme/app.git";
    let pushing = "--push git@github.com:acme/app.git:agent/*";
    for request in [
        "github.com/ACME/App.git/info/refs",
        "github.com/acme/app/archive/refs/heads/main.zip",
        "codeload.github.com/acme/app/tar.gz/main",
        "raw.githubusercontent.com/acme/app/main/README.md",
        "api.github.com/repos/Acme/app",
        "api.github.com/repos/acme/app/branches/agent%2Fnew",
        "github-cloud.githubusercontent.com/alambic/media/1",
    ] {
        check(reading, request).succeeds();
    }
    for path in ["pulls", "issues/7/comments", "pulls/7/comments"] {
        let request = format!("POST api.github.com/repos/acme/app/{path}");
        check(pushing, &request).succeeds();
        check(reading, &request).exits(1).says("may only be read");
    }
    for request in [
        "github.com/acme/other.git/info/refs",
        "github.com/acme/app.wiki.git/info/refs",
        "codeload.github.com/acme/other/tar.gz/main",
        "raw.githubusercontent.com/acme/other/main/README.md",
        "api.github.com/repos/acme/app-2",
        "api.github.com/repositories/1",
        "api.github.com/search/code",
        "POST api.github.com/gists",
        "POST api.github.com/repos/acme/app/git/refs",
        "PATCH api.github.com/repos/acme/app/git/refs/heads/main",
        "PUT api.github.com/repos/acme/app/contents/README.md",
        "PUT api.github.com/repos/acme/app/pulls/7/merge",
        "PUT api.github.com/repos/acme/app/pulls/7/update-branch",
        "POST api.github.com/repos/acme/app/pulls/7/reviews",
        "POST api.github.com/repos/acme/app/merges",
        "POST api.github.com/repos/acme/app/releases",
        "POST api.github.com/repos/acme/app/keys",
        "POST api.github.com/repos/acme/app/actions/workflows/1/dispatches",
        "POST api.github.com/repos/acme/app/pulls?_method=DELETE",
        "POST uploads.github.com/repos/acme/app/releases/1/assets",
        "DELETE api.github.com/repos/acme/app",
    ] {
        check(pushing, request).exits(1);
        check("", request).succeeds();
    }
    check(pushing, "POST api.github.com/graphql").exits(1).says("GraphQL");
    let enterprise = "--repo git.example.com/acme/app";
    check(enterprise, "git.example.com/api/v3/repos/acme/app/pulls").succeeds();
    check(enterprise, "git.example.com/api/v3/repos/acme/other").exits(1);
}

#[test]
fn a_pull_request_is_opened_with_the_key_and_cannot_be_merged() {
    need!("curl");
    let world = World::new();
    let call = |arguments: &str, path: &str| {
        let fields = r#"-H "Authorization: token $API_KEY" -H Content-Type:application/json"#;
        let script = format!("curl -fsS {fields} {arguments} https://api.test:{{port}}/api/v3/repos/acme/app/{path}");
        world.sandbox(&format!("{SECRET} --push api.test:{{port}}/acme/app:agent/*"), &script)
    };
    call("-X PUT", "pulls/7/merge").fails().says("this is none of them");
    call(r#"-d '{"_method":"DELETE"}'"#, "pulls")
        .fails()
        .says("read as DELETE");
    assert!(world.origin.seen().is_empty());
    call(r#"-d '{"head":"agent/fix","base":"main"}'"#, "pulls").succeeds();
    world.origin.last_saw(&format!("authorization: token {KEY}"));
}
