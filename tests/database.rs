//! Tests how the store reaches PostgreSQL: libpq's variables and files, and PgBouncer.

use std::net::TcpListener;

use serde_json::json;

use crate::harness::edge::ORIGIN;
use crate::harness::postgres::Postgres;
use crate::harness::{Outcome, Run, World, wait_until, words};
use crate::replicas::{on_database, start_proxyd};

/// What a listing of a new store holds.
const LISTED: &str = "anthropic.com";

/// Lists the store's rules. `variables` are `NAME=VALUE` pairs with spaces between them.
fn list(world: &World, url: &str, variables: &str) -> Outcome {
    let variables = world.fill(variables);
    let pairs = words(&variables).into_iter().map(|pair| pair.split_once('=').unwrap());
    on_database(&mut world.arizuko("network main list"), &world.fill(url))
        .envs(pairs)
        .finish()
}

#[test]
fn variables_fill_in_what_the_url_leaves_out() {
    let world = World::new();
    let Some(database) = Postgres::start(&world) else {
        return;
    };
    let url = database.url();
    let port = database.port;
    let everything = format!("PGHOST=127.0.0.1 PGPORT={port} PGUSER=postgres PGDATABASE=postgres");
    list(&world, "postgres://", &everything).says(LISTED);
    list(&world, "postgres://postgres@127.0.0.1", &format!("PGPORT={port}")).says(LISTED);
    list(&world, &url, "PGPORT=1 PGUSER=nobody PGDATABASE=none").says(LISTED);

    let verified = "PGSSLMODE=verify-full PGSSLROOTCERT={root}/origin.pem";
    list(&world, &url, verified).says(LISTED);
    list(&world, &url, "PGSSLMODE=verify-full")
        .says("certificate")
        .lacks(LISTED);
    list(&world, &format!("{url}?sslmode=require"), "PGSSLMODE=verify-full").says(LISTED);
    let by_name = |name: &str| format!("postgres://postgres@{name}:{port}/postgres?hostaddr=127.0.0.1");
    list(&world, &by_name("api.test"), verified).says(LISTED);
    list(&world, &by_name("wrong.test"), verified)
        .says("not valid for name")
        .lacks(LISTED);

    let service =
        format!("[other]\r\nport=1\r\n[ours]\r\n# a remark\r\nhost=127.0.0.1\r\nport={port}\r\nuser=postgres\r\n");
    world.write("home/.pg_service.conf", format!("\u{feff}{service}"));
    list(&world, "postgres://", "PGSERVICE=ours PGPORT=1").says(LISTED);
    list(&world, &url, "PGSERVICE=absent").says("[absent]").lacks(LISTED);

    for (variable, said) in [
        ("PGSSLMODE=verify", "PGSSLMODE"),
        ("PGREQUIREAUTH=scram-sha-256", "cannot make"),
        ("PGGSSENCMODE=require", "cannot make"),
        ("PGCONNECT_TIMEOUT=5s", "whole number"),
        ("PGTARGETSESSIONATTRS=read-only", "read only"),
    ] {
        list(&world, &url, variable).says(said).lacks(LISTED);
    }
    list(&world, &format!("{url}?sslmod=require"), "").says("\"sslmod\"");
    for password in ["hun@ter2", "hun?ter2=x"] {
        let url = url.replace("postgres@", &format!("postgres:{password}@"));
        list(&world, &url, "").says("% escapes").lacks("ter2");
    }

    world.write("arizuko_main/.env", "PGSSLMODE=verify-full\n");
    list(&world, &url, "").says("certificate").lacks(LISTED);
    world.write("home/.postgresql/root.crt", &world.origin.root);
    list(&world, &url, "").says(LISTED);
}

#[test]
fn logins_come_from_the_password_file_and_from_certificates() {
    need!("openssl");
    let world = World::new();
    let Some(mut database) = Postgres::start(&world) else {
        return;
    };
    let script = "cd {root}; new='-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes'
        openssl req -x509 $new -subj /CN=clients -keyout ca.key -out ca.crt
        openssl req $new -subj /CN=holder -keyout holder.key | openssl x509 -req -CA ca.crt -CAkey ca.key -out holder.crt";
    world.shell(script).succeeds();
    database.sql(r"CREATE USER knower SUPERUSER PASSWORD 'hun:ter\2'; CREATE USER holder SUPERUSER");
    let rules = "host all knower all scram-sha-256\nhostssl all holder all cert\nhost all holder all reject";
    database.take_login_rules(rules, &world.read("ca.crt"));
    let chmod = |arguments: &str| world.shell(&format!("cd {{root}}; chmod {arguments}")).succeeds();

    // The login is slow in a debug build.
    let url = database.url().replace("postgres@", "knower@") + "?connect_timeout=30";
    list(&world, &url, "").says("password").lacks(LISTED);
    list(&world, &url, r"PGPASSWORD=hun:ter\2").says(LISTED);
    let lines = format!(
        "# ours\r\n*:1:*:knower:wrong\r\n127.0.0.1:{}:*:knower:hun\\:ter\\\\2\r\n",
        database.port
    );
    world.write("home/.pgpass", lines);
    chmod("644 home/.pgpass");
    list(&world, &url, "").says("chmod it to 600").lacks("hun:");
    chmod("600 home/.pgpass");
    list(&world, &url, "").says(LISTED);
    list(&world, &url, "PGPASSFILE={root}/absent")
        .says("cannot read")
        .lacks(LISTED);

    let url = database.url().replace("postgres@", "holder@");
    let files = "PGSSLCERT={root}/holder.crt PGSSLKEY={root}/holder.key";
    list(&world, &url, "").says("client certificate").lacks(LISTED);
    list(&world, &url, files).says(LISTED);
    list(&world, &url, &format!("{files} PGSSLMAXPROTOCOLVERSION=TLSv1.2")).says(LISTED);
    list(
        &world,
        &format!("{url}?sslcert={{root}}/holder.crt&sslkey={{root}}/holder.key"),
        "",
    )
    .says(LISTED);
    list(&world, &url, "PGSSLCERT={root}/holder.crt").says("PGSSLKEY");
    chmod("644 holder.key");
    list(&world, &url, files).says("chmod it to 600").lacks(LISTED);
}

#[test]
fn connect_timeout_is_how_long_each_host_is_waited_for() {
    let world = World::new();
    let Some(database) = Postgres::start(&world) else {
        return;
    };
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = database
        .url()
        .replace('@', &format!("@{},", silent.local_addr().unwrap()));
    let mut patient = world.arizuko("network main list");
    let patient = on_database(&mut patient, &url).env("PGCONNECT_TIMEOUT", "50").start();
    let held = silent.accept().unwrap();
    // A second client outlasts the usual limit at the silent host, and the first has still not given it up.
    list(&world, &url, "PGCONNECT_TIMEOUT=3").says(LISTED);
    assert_eq!(patient.output(), "");
    drop(held);
    patient.finish().says(LISTED);
}

#[test]
fn replicas_work_through_pgbouncer_and_leave_its_other_clients_alone() {
    need!("pgbouncer");
    for (settings, has_notices) in [
        ("pool_mode = transaction\ndefault_pool_size = 1", false),
        (
            "pool_mode = transaction\nserver_round_robin = 1\nmin_pool_size = 3",
            false,
        ),
        ("pool_mode = session", true),
    ] {
        let world = World::new();
        let Some(database) = Postgres::start(&world) else {
            return;
        };
        let (_pooler, url) = database.start_pooler(settings);
        let named = format!("{url}?application_name=guard");
        let [first, second] = ["a", "b"].map(|name| start_proxyd(&world, &named, name));
        second.ask("GET /open/").is(401);
        let route = json!({"path": "/open/", "backend": ORIGIN, "auth": "public"});
        first.api("POST /v1/routes", route).is(201);
        wait_until("the other replica", || second.ask("GET /open/").status == 200);
        list(&world, &url, "").says(LISTED);

        let left = "SELECT current_setting('search_path'), current_setting('statement_timeout'),
            (SELECT count(*) FROM pg_listening_channels()), (SELECT count(*) FROM pg_prepared_statements)";
        let seen = world.command("psql").args([&url, "-Atc", left]).succeeds();
        assert_eq!(seen.stdout, "\"$user\", public|0|0|0\n", "{settings}");
        if has_notices {
            assert_ne!(
                database.sql("SELECT count(*) FROM pg_stat_activity WHERE application_name = 'guard'"),
                "0"
            );
        }
        first.process.signal(rustix::process::Signal::TERM);
        let said = first.process.finish();
        assert_eq!(!said.stderr.contains("behind a pooler"), has_notices, "{said:?}");
    }
}
