//! Tests that crackbox finds the engine and the logins where Docker's own client does.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use base64::Engine as _;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};

use crate::harness::docker::{IMAGE, SOCKET, docker};
use crate::harness::{Run, World, raw, wait_for};

const PASSWORD: &str = "made-up:password";
/// The cheapest bcrypt, since the registry checks it at each request.
const PASSWORD_HASH: &str = "$2b$04$QDNus03St/SMJk1N42k0dO42h435od5wbaHeZ2lXI613cicEvkFcm";
/// What a failed pull says once the registry has let it in.
const LET_IN: &str = "manifest unknown";
const KEPT_OUT: &str = "no basic auth credentials";

fn add_context(world: &World, name: &str, settings: &str) {
    let line = format!("docker context create {name} --docker {settings}");
    world.shell(&line).succeeds();
}

#[test]
fn the_engine_is_that_of_the_context() {
    let yard = yard!();
    std::os::unix::fs::symlink(SOCKET, yard.path("desktop.sock")).unwrap();
    add_context(&yard, "desktop", "host=unix://{root}/desktop.sock");
    add_context(&yard, "stopped", "host=unix://{root}/stopped.sock");
    add_context(&yard, "distant", "host=ssh://ann@engine.test");
    yard.shell("docker context use stopped").succeeds();
    let image = || yard.binary("image");
    image().exits(1).says(r#"stopped.sock (the Docker context "stopped")"#);
    yard.run("").exits(125).says("stopped.sock");
    yard.binary("gc").exits(1).says("stopped.sock");
    yard.arizuko("sandbox main down").fails().says("stopped.sock");

    yard.run("").env("DOCKER_CONTEXT", "desktop").succeeds().says("Linux");
    image().env("DOCKER_CONTEXT", "default").succeeds();
    let standard = format!("unix://{SOCKET}");
    image()
        .env("DOCKER_CONTEXT", "stopped")
        .env("DOCKER_HOST", standard)
        .succeeds();
    image().env("DOCKER_CONTEXT", "distant").exits(1).says("ssh -L");
    image()
        .env("DOCKER_CONTEXT", "absent")
        .exits(1)
        .says("docker context ls");

    yard.write(
        "home/.docker/config.json",
        "\u{feff}{\r\n\"currentContext\": \"stopped\"}\r\n",
    );
    image().exits(1).says("stopped.sock");
    yard.write("home/.docker/config.json", "{");
    image().succeeds().says("config.json is not JSON");
}

#[test]
fn a_project_cannot_choose_the_engine() {
    let yard = yard!();
    add_context(&yard, "desktop", &format!("host=unix://{SOCKET}"));
    yard.shell("docker context use desktop && cp -r ~/.docker .docker")
        .succeeds();
    let mut image = yard.binary("image");
    image.succeeds();
    image.current_dir(yard.path("home")).succeeds();
    image.current_dir(yard.path("work")).env("DOCKER_CONFIG", ".docker");
    image.exits(1).says("a sandbox can write it");
}

#[test]
fn a_context_brings_its_certificates() {
    need!("haproxy", "openssl");
    let yard = yard!();
    let address = format!("127.0.0.1:{}", raw::free_port());
    let certificate = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem \
        -subj /CN=engine -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE; cat cert.pem key.pem > both.pem";
    yard.shell(certificate).succeeds();
    let config = format!(
        "listen engine\n bind {address} ssl crt both.pem ca-file cert.pem verify required\n server it {SOCKET}\n"
    );
    let config = yard.write("haproxy.cfg", config);
    let _front = yard.command("haproxy").args(["-db", "-f", &config]).start();
    wait_for("haproxy", || std::net::TcpStream::connect(&address).ok());
    let files = "ca=cert.pem,cert=cert.pem,key=key.pem";
    add_context(&yard, "secure", &format!("host=tcp://{address},{files}"));
    add_context(&yard, "plain", &format!("host=tcp://{address}"));
    yard.run("").env("DOCKER_CONTEXT", "secure").succeeds().says("Linux");
    yard.run("")
        .env("DOCKER_CONTEXT", "plain")
        .exits(125)
        .says("no Docker engine answers");
}

/// Writes a credential helper that knows one server.
fn add_helper(world: &World, path: &str, server: &str) {
    let login = json!({"Username": "ann", "Secret": PASSWORD});
    let script = format!(
        "#!/bin/sh\ntouch \"$0.ran\"\n[ \"$1 $(cat)\" = 'get {server}' ] && echo '{login}' && exit\n\
         echo credentials not found in native keychain; exit 1\n"
    );
    fs::set_permissions(world.write(path, script), PermissionsExt::from_mode(0o755)).unwrap();
}

#[test]
fn a_login_comes_from_the_variable_a_helper_or_the_file() {
    need!("docker-registry");
    let yard = yard!();
    yard.write("htpasswd", format!("ann:{PASSWORD_HASH}\n"));
    let (registry, _server) = yard.registry("auth: {htpasswd: {realm: test, path: '{root}/htpasswd'}}");
    add_helper(&yard, "bin/docker-credential-knows", &registry);
    add_helper(&yard, "bin/docker-credential-blank", "other.test");
    add_helper(&yard, "work/bin/docker-credential-planted", &registry);
    let pull = |image: &str, file: &Value, variable: &str| {
        yard.write("home/.docker/config.json", file.to_string());
        let mut run = yard.run(&format!("--image {registry}/{image}"));
        run.env("PATH", yard.fill("{root}/work/bin:{root}/bin:/usr/bin:/bin"));
        let outcome = run.env("DOCKER_AUTH_CONFIG", variable).finish();
        outcome.lacks(PASSWORD);
        outcome
    };
    let auths = |server: &str, password: &str| json!({"auths": {server: {"auth": BASE64_STANDARD.encode(format!("ann:{password}"))}}});
    let right = auths(&registry, PASSWORD);
    let wrong = auths(&registry, "wrong");
    let store = |name: &str| json!({"credsStore": name, "auths": {&registry: {}}});
    let none = json!({});
    for (file, variable, expected) in [
        (&none, String::new(), KEPT_OUT),
        (&right, String::new(), LET_IN),
        (
            &auths(&format!("https://{registry}/v2/"), PASSWORD),
            String::new(),
            LET_IN,
        ),
        (&wrong, right.to_string(), LET_IN),
        (&right, wrong.to_string(), "unauthorized"),
        (&right, auths("other.test", "wrong").to_string(), LET_IN),
        (&none, auths(&registry, &format!("{PASSWORD}\n")).to_string(), LET_IN),
        (&none, format!("{{{PASSWORD}"), "DOCKER_AUTH_CONFIG is not JSON"),
        (&store("knows"), String::new(), LET_IN),
        (
            &json!({"credsStore": "blank", "credHelpers": {&registry: "knows"}}),
            String::new(),
            LET_IN,
        ),
        (&store("absent"), String::new(), "cannot ask docker-credential-absent"),
        (&store("knows get; true"), String::new(), "may have only letters"),
        (&store("planted"), String::new(), "left out of its PATH"),
    ] {
        pull("absent", file, &variable).says(expected);
    }
    assert!(!fs::exists(yard.path("work/bin/docker-credential-planted.ran")).unwrap());
    pull("absent", &store("blank"), "").says(KEPT_OUT).lacks("cannot ask");

    yard.write("home/.docker/config.json", right.to_string());
    let name = format!("{registry}/private");
    yard.shell(&format!(
        "docker tag {IMAGE} {name} && docker push {name} && docker rmi {name}"
    ))
    .succeeds();
    pull("private", &store("knows"), "").says("Linux");
    docker(&format!("rmi {name}"));
}

#[test]
fn the_logins_do_not_enter_a_sandbox() {
    let world = World::new();
    let logins = json!({"auths": {"registry.test": {"auth": BASE64_STANDARD.encode("ann:hush")}}});
    let mut run = world.sandbox("", "echo \"[$DOCKER_AUTH_CONFIG] [$PLAIN]\"");
    run.env("DOCKER_AUTH_CONFIG", logins.to_string()).env("PLAIN", "text");
    run.succeeds().says("[] [text]");
}
