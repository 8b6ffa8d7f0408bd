//! The reference, which is also a snapshot of the interface, and the packages.

use std::collections::BTreeSet;
use std::path::Path;

use serde_json::json;

use crate::harness::{Run, World, repository};

fn documents(world: &World) -> String {
    world
        .shell(&format!("cd {} && cat docs/*.md", repository("")))
        .succeeds()
        .stdout
}

#[test]
fn the_reference_is_what_the_programs_say() {
    let world = World::new();
    world.binary("manual share").succeeds();
    let described = world.edge(json!([]), "").ask("GET /openapi.json").json();
    world.write(
        "work/share/doc/crackbox/reference/openapi.json",
        format!("{described:#}\n"),
    );
    let kept = repository("docs/reference");
    if std::env::var_os("UPDATE_REFERENCE").is_some() {
        world
            .shell(&format!("mkdir -p {kept} && cp share/doc/crackbox/reference/* {kept}"))
            .succeeds();
    }
    let difference = world
        .shell(&format!("diff -ru {kept} share/doc/crackbox/reference"))
        .finish();
    assert!(
        difference.status.success(),
        "if this is meant, run `make reference`:\n{}",
        difference.stdout
    );
}

#[test]
fn every_key_and_variable_is_documented() {
    let world = World::new();
    let documents = documents(&world);
    let mut names = BTreeSet::new();
    let tables = [
        "",
        "[links]",
        "[login]",
        "[acme]",
        "[rate_limit]",
        "[[listener]]",
        "[[certificate]]",
        "[[account]]",
        "[[provider]]",
        "[[issuer]]",
        "[[site]]",
    ];
    for table in tables {
        let said = world
            .proxyd(json!([]), &format!("{table}\nunheard_of = 1"))
            .arg("check")
            .exits(1)
            .stderr;
        names.extend(
            said.split_once("expected")
                .expect(&said)
                .1
                .split('`')
                .skip(1)
                .step_by(2)
                .map(String::from),
        );
    }
    world.write("work/policy.toml", "zzz = 1");
    let said = world.binary("check --policy policy.toml a.test").exits(2).stderr;
    names.extend(
        said.split_once("the keys are ")
            .unwrap()
            .1
            .trim()
            .split(", ")
            .map(String::from),
    );
    let pattern = r#"(env = |variable\(|var(_os)?\(|variables.get\(|_VARIABLE: &str = )"[A-Z_]+"|"(CRACKBOX|PROXYD|WEBHOOK)_[A-Z_]+""#;
    let read = world
        .command("grep")
        .args(["-rhoE", pattern])
        .args(["cli/src", "proxyd/src", "crates", "crackbox/src"].map(repository))
        .succeeds();
    names.extend(read.stdout.split('"').skip(1).step_by(2).map(String::from));
    let missing = Vec::from_iter(names.iter().filter(|name| !documents.contains(*name)));
    assert!(names.len() > 100 && missing.is_empty(), "{missing:?}");
}

#[test]
fn the_packages_hold_programs_that_run_anywhere() {
    need!("dpkg-deb", "objdump", "curl");
    let world = World::new();
    let binaries = Path::new(env!("CARGO_BIN_EXE_crackbox")).parent().unwrap().display();
    // Without their debugging data, they pack in a moment.
    let script = format!(
        "set -e; mkdir small; for name in crackbox proxyd arizuko; do strip -o small/$name {binaries}/$name; done
        GZIP=-1 DPKG_DEB_COMPRESSOR_LEVEL=1 sh {} small out 2>/dev/null; tar -xf out/*.tar.gz; dpkg-deb -x out/*.deb deb; diff -r deb/usr crackbox-*; cd deb/usr
        ls bin/* lib/systemd/system/* share/man/man1/* share/*completion*/*/*; bash -n share/bash-completion/completions/crackbox
        bin/crackbox demo",
        repository("packaging/build.sh")
    );
    let outcome = world.shell(&script).succeeds();
    for line in [
        "bin/arizuko",
        "proxyd.service",
        "crackbox-run.1.gz",
        "arizuko-token-issue.1.gz",
        "completions/proxyd",
        "ok: another host",
    ] {
        outcome.says(line);
    }
}

/// The linker drops a function that nothing calls, so its name is there only if the crypto library asks it.
#[test]
fn the_programs_seed_from_the_kernel_without_a_variable() {
    need!("nm");
    let symbols = World::new()
        .shell("nm {crackbox} | grep CRYPTO_get_vm_ube_supported")
        .succeeds();
    symbols.says("__wrap_aws_lc_");
}
