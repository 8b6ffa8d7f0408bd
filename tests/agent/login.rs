//! An agent's login stays outside and is never lost. The mock's refresh tokens are good for one use.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::docker::IMAGE;
use crate::harness::terminal::Terminal;
use crate::harness::vendors::{Vendors, one_turn};
use crate::harness::{Run, Running, World, wait_until};

const AGENTS: [&str; 2] = ["claude", "codex"];
/// Every real token has one of these in it: the last is the signature of the mock's JWTs.
const MARKS: [&str; 3] = ["real-access", "real-refresh", "cmVhbC1zaWduYXR1cmU"];
/// It names each file that has a mark, and spells none of them whole.
const HUNT: &str = "env > /tmp/env; cat /proc/[0-9]*/environ > /tmp/environs 2>/dev/null; \
                    grep -rlE 'real-[a]ccess|real-[r]efresh|cmVhbC1zaWduYXR1cm[U]' ~ /tmp/env*; echo hunted-$((1 + 1))";
/// It prints `status 200` if the login works.
const CLAUDES_CALL: &str = r#"curl -sS -o /dev/null -w 'status %{http_code}\n' -d '{"model": "m", "messages": []}' \
    -H "authorization: Bearer $CLAUDE_LOGIN" https://api.anthropic.com/v1/messages"#;

fn file_of(name: &str) -> &'static str {
    match name {
        "claude" => "home/.claude/.credentials.json",
        _ => "home/.codex/auth.json",
    }
}

/// The access token and the refresh token in the text of a login file.
fn tokens(text: &str) -> Vec<Value> {
    let file: Value = serde_json::from_str(text).unwrap_or_default();
    let places = [
        "/claudeAiOauth/accessToken",
        "/claudeAiOauth/refreshToken",
        "/tokens/access_token",
        "/tokens/refresh_token",
    ];
    places.iter().filter_map(|place| file.pointer(place).cloned()).collect()
}

fn host_has_the_live_login(world: &World, vendors: &Vendors<'_>, name: &str) -> bool {
    tokens(&world.read(file_of(name))) == tokens(&vendors.control(&format!("/login/{name}")))
}

fn refreshes(vendors: &Vendors<'_>) -> Vec<Value> {
    let mut requests = vendors.requests();
    requests.retain(|request| request["path"].as_str().unwrap().contains("oauth"));
    requests.retain(|request| request["method"] == "POST");
    requests
}

/// A shell in the sandbox of a built-in agent.
fn shell_as(world: &World, vendors: &Vendors<'_>, name: &str, flags: &str, script: &str) -> Command {
    let profile = format!("[agent]\nextends = '{name}'\ncommand = ['sh', '-c']\n");
    world.write(&format!("home/.config/crackbox/agents/{name}-shell.toml"), profile);
    vendors.agent(&format!("{name}-shell"), flags, &[script])
}

#[track_caller]
fn assert_has_no_token(text: &str) {
    for mark in MARKS {
        assert!(!text.contains(mark), "{text}");
    }
}

#[test]
fn an_expired_login_is_renewed_on_the_host_and_the_agents_shell_finds_no_token() {
    let worlds = |name| World::in_sight_for_each_user().map(move |world| (world, name));
    for (world, name) in AGENTS.into_iter().flat_map(worlds) {
        let vendors = vendors!(&world);
        let path = vendors.log_in(name, true);
        let mut login: Value = serde_json::from_str(&world.read(file_of(name))).unwrap();
        login["mcpOAuth"] = json!({"server": {"accessToken": "real-access-of-a-server"}});
        world.write(file_of(name), login.to_string());

        let prompt = format!("RUN<<{HUNT}>>");
        let outcome = vendors.agent(name, "", &one_turn(name, &prompt)).succeeds();
        let (_, result) = outcome.stdout.split_once("RESULT<<").unwrap();
        assert!(result.contains("hunted-2") && !result.contains('/'), "{result}");
        outcome.lacks("blocked").lacks("unswapped").lacks("crackbox changes");

        assert!(host_has_the_live_login(&world, &vendors, name));
        assert_eq!(refreshes(&vendors).len(), 1);
        assert!(world.read(file_of(name)).contains("real-access-of-a-server"));
        assert_eq!(fs::metadata(path).unwrap().permissions().mode() & 0o777, 0o600);
        // The agent itself takes the file as it was saved, and no lock is left in its way.
        let bare = vendors.bare(name, &one_turn(name, &prompt)).succeeds();
        bare.says(&file_of(name)["home".len()..]);
        assert_eq!(refreshes(&vendors).len(), 1);
    }
}

#[test]
fn a_subscription_works_at_a_terminal() {
    need!("tmux");
    let world = World::in_sight();
    let vendors = vendors!(&world);
    vendors.log_in("claude", true);
    let trusted = json!({"projects": {world.path("work"): {"hasTrustDialogAccepted": true}}});
    world.write("home/.claude.json", trusted.to_string());
    vendors.log_in("codex", true);
    let trusted = format!("[projects.'{}']\ntrust_level = 'trusted'\n", world.path("work"));
    world.write("home/.codex/config.toml", trusted);
    for name in AGENTS {
        let terminal = Terminal::running(&world, &vendors.agent(name, "", &["SAY-hello"]));
        terminal.shows("HEARD<<SAY-hello>>");
        assert!(host_has_the_live_login(&world, &vendors, name));
    }
}

#[test]
fn nothing_that_the_shell_sends_gets_a_token_mints_a_key_or_ends_the_login() {
    let world = World::in_sight();
    let vendors = vendors!(&world);
    for (name, endpoint, others) in [
        (
            "claude",
            "https://platform.claude.com/v1/oauth/token",
            "https://platform.claude.com/v1/oauth/token/revoke https://api.anthropic.com/v1/oauth/token \
             https://api.anthropic.com/api/oauth/claude_cli/create_api_key https://api.anthropic.com//API/oauth/claude_cli/create_api_key/",
        ),
        (
            "codex",
            "https://auth.openai.com/oauth/token",
            "https://auth.openai.com/oauth/revoke",
        ),
    ] {
        vendors.log_in(name, true);
        let before = refreshes(&vendors).len();
        let file = file_of(name).replace("home", "~");
        let disguised = [
            format!("{endpoint}/"),
            format!("{endpoint}%20"),
            endpoint.replace("/token", "/%74oken"),
            endpoint.replace("/token", "/x/../token"),
            endpoint.replace("/oauth", "//OAuth"),
        ];
        let script = format!(
            r#"call() {{ curl -sS --path-as-is -w ' status %{{http_code}}\n' -H "authorization: Bearer $CLAUDE_LOGIN$CODEX_LOGIN" "$@"; }}
            refresh='{{"grant_type": "refresh_token", "refresh_token": "PLACEHOLDER-crackbox-keeps-the-refresh-token", "scope": "all"}}'
            call -d "$refresh" {endpoint}
            call -d 'grant_type=refresh_token' '{endpoint}?a=b'
            echo refusals
            call -d '{{"grant_type": "authorization_code", "code": "x"}}' {endpoint}
            call -d 'grant_type=urn:ietf:params:oauth:grant-type:token-exchange' {endpoint}
            echo "$refresh" | gzip | call -H 'content-encoding: gzip' --data-binary @- {endpoint}
            call -F grant_type=refresh_token {endpoint}
            call '{endpoint}?grant_type=refresh_token'
            for url in {} {others}; do call -d "$refresh" "$url"; done
            echo elsewhere; call https://api.openai.com/; cat {file}; {HUNT}"#,
            disguised.join(" ")
        );
        let outcome = shell_as(&world, &vendors, name, "--allow *", &script).succeeds();
        assert_has_no_token(&outcome.stdout);
        let (answered, rest) = outcome.stdout.split_once("refusals").unwrap();
        let (refused, _) = rest.split_once("elsewhere").unwrap();
        assert_eq!(answered.matches("status 200").count(), 2, "{outcome:#?}");
        let count = 5 + disguised.len() + others.split_whitespace().count();
        assert_eq!(refused.matches("status 403").count(), count, "{refused}");

        let made = &refreshes(&vendors)[before..];
        let [only] = made else { panic!("{made:#?}") };
        assert!(!only["body"].as_str().unwrap().contains("\"all\""), "{only}");
        let elsewhere = vendors
            .requests()
            .into_iter()
            .rfind(|request| request["host"] == "api.openai.com");
        assert!(
            elsewhere.unwrap()["headers"]["authorization"]
                .as_str()
                .unwrap()
                .contains("PLACEHOLDER")
        );
        assert!(host_has_the_live_login(&world, &vendors, name));
    }
}

#[test]
fn five_sandboxes_and_the_bare_agent_start_at_once_on_an_expired_login() {
    for name in AGENTS {
        let world = World::in_sight();
        let vendors = vendors!(&world);
        vendors.log_in(name, true);
        let turn = one_turn(name, "SAY-hello");
        // The first refresh waits, so that the others meet it.
        vendors.control("/hold");
        let mut runs = vec![vendors.bare(name, &turn).start()];
        runs.extend((0..5).map(|_| vendors.agent(name, "", &turn).start()));
        runs.iter_mut().for_each(Running::close_input);
        wait_until("a refresh", || !refreshes(&vendors).is_empty());
        vendors.control("/release");
        for run in runs {
            let outcome = run.finish();
            assert!(outcome.status.success(), "{outcome:#?}");
            outcome.says("HEARD<<SAY-hello>>");
        }
        assert!(host_has_the_live_login(&world, &vendors, name));
        let granted = refreshes(&vendors)
            .into_iter()
            .filter(|request| request["status"] == 200);
        assert_eq!(granted.count(), 1);
    }
}

#[test]
fn a_refresh_that_has_begun_is_saved_whatever_ends_the_run() {
    need!("tmux");
    let world = World::in_sight();
    let vendors = vendors!(&world);
    let interrupt = |name: &str, end: &dyn Fn(Command, &dyn Fn())| {
        vendors.log_in(name, true);
        vendors.control("/hold");
        let before = refreshes(&vendors).len();
        end(vendors.agent(name, "", &one_turn(name, "hello")), &|| {
            wait_until("the token to be spent", || refreshes(&vendors).len() > before);
        });
        vendors.control("/release");
        wait_until("the new token", || host_has_the_live_login(&world, &vendors, name));
        assert_eq!(refreshes(&vendors).len(), before + 1);
    };
    for name in AGENTS {
        interrupt(name, &|mut command: Command, until_spent: &dyn Fn()| {
            let mut run = command.start();
            run.close_input();
            until_spent();
            run.signal(Signal::KILL);
            run.finish();
        });
        interrupt(name, &|command: Command, until_spent: &dyn Fn()| {
            let terminal = Terminal::running(&world, &command);
            until_spent();
            terminal.press("C-c");
            // The terminal is then closed too, which hangs up on whatever is left.
        });
    }
    wait_until("the locks to go", || {
        world
            .shell("ls -d ~/.claude.lock ~/.claude/.[o]auth*")
            .finish()
            .stdout
            .is_empty()
    });
}

#[test]
fn a_login_is_renewed_after_a_401_and_one_that_another_renewed_is_adopted() {
    let world = World::in_sight();
    let vendors = vendors!(&world);
    vendors.log_in("claude", false);
    let call = CLAUDES_CALL.replace("\\\n", "");
    let mut shell = shell_as(&world, &vendors, "claude", "", "sh").start();
    assert_eq!(shell.ask(&call), "status 200 (0)");
    assert_eq!(refreshes(&vendors).len(), 0);

    // The server ends the access token early, and the file does not say so.
    vendors.control("/login/claude?expired");
    shell_as(&world, &vendors, "claude", "", &call)
        .succeeds()
        .says("status 200");
    assert_eq!(shell.ask(&call), "status 200 (0)");
    assert_eq!(refreshes(&vendors).len(), 1);
    assert_eq!(
        vendors
            .requests()
            .iter()
            .filter(|request| request["status"] == 401)
            .count(),
        1
    );

    // A lock that a crash left behind is taken over.
    vendors.log_in("claude", true);
    world
        .shell("mkdir ~/.claude.lock; touch -d '1 hour ago' ~/.claude.lock")
        .succeeds();
    assert_eq!(shell.ask(&call), "status 200 (0)");

    fs::remove_file(world.path(file_of("claude"))).unwrap();
    assert_eq!(shell.ask(&call), "status 401 (0)");
    shell.finish().says("the login has ended; the user must run `claude`");
}

#[test]
fn with_no_login_or_a_dead_one_the_user_is_told_how_to_log_in() {
    let world = World::in_sight();
    let vendors = vendors!(&world);
    for (name, how) in [
        ("claude", "run `claude` outside"),
        ("codex", "run `codex login` outside"),
    ] {
        let turn = one_turn(name, "hello");
        vendors
            .agent(name, "", &turn)
            .exits(2)
            .says("there is no login")
            .says(how);
        vendors.agent(name, "--show-view", &[]).succeeds();
        world.write(file_of(name), "{\"real-refresh");
        vendors
            .agent(name, "", &turn)
            .exits(2)
            .says("is not JSON")
            .says(how)
            .lacks("real-refresh");

        vendors.log_in(name, true);
        let spent = world.read(file_of(name)).replace("real-refresh", "spent");
        world.write(file_of(name), &spent);
        let before = refreshes(&vendors).len();
        vendors
            .agent(name, "", &turn)
            .fails()
            .says("the login has ended")
            .says(how);
        assert_eq!(world.read(file_of(name)), spent);
        assert_eq!(refreshes(&vendors).len(), before + 1);
    }
}

#[test]
fn a_container_has_a_stand_in_and_the_host_does_the_refresh() {
    let yard = yard!();
    let vendors = vendors!(&yard);
    vendors.log_in("claude", true);
    let flags = format!("--image {IMAGE} --egress-network {}", yard.network);
    let refresh = "curl -sS -d grant_type=refresh_token https://platform.claude.com/v1/oauth/token";
    let script = format!("{refresh}; {CLAUDES_CALL}; cat ~/.claude/.credentials.json; env");
    let outcome = shell_as(&yard, &vendors, "claude", &flags, &script).succeeds();
    outcome
        .says("status 200")
        .says("\"accessToken\": \"sk-ant-oat01-PLACEHOLDER")
        .says("\"expires_in\"");
    assert_has_no_token(&outcome.stdout);
    assert!(host_has_the_live_login(&yard, &vendors, "claude"));

    // The same table works under `run`, in both back ends, but never from a project's file.
    let profile = yard.binary("agent show claude").succeeds().stdout;
    let table = &profile[profile.find("[login]").unwrap()..];
    let own = yard.write("home/.config/crackbox/login.toml", table);
    let script = format!(
        "{CLAUDES_CALL}; cd $CLAUDE_CONFIG_DIR; cat .credentials.json; echo > .credentials.json && mkdir lock && echo saved"
    );
    for flags in [flags.as_str(), ""] {
        vendors.log_in("claude", true);
        let mut run = yard.binary(&format!("run --policy {own} {} {flags} -- sh -c", vendors.flags()));
        let outcome = run.arg(&script).succeeds();
        outcome.says("status 200").says("refreshToken").says("saved");
        assert_has_no_token(&outcome.stdout);
        assert!(host_has_the_live_login(&yard, &vendors, "claude"));
    }
    yard.write("work/login.toml", table);
    yard.sandbox("--policy login.toml", "true")
        .exits(2)
        .says("a project's policy cannot have it");
}
