//! Tests `--aws` with boto3, the AWS CLI and curl: against MinIO, which verifies signatures, and against the origin,
//! which shows what it was sent.

use std::process::Command;

use serde_json::{Value, json};

use crate::harness::minio::{KEY_ID, Minio, REAL_KEYS, SECRET_KEY, for_aws};
use crate::harness::{Outcome, Run, World, python, repository, wait_until};

const AT_ORIGIN: &str = "--aws-endpoint https://api.test:{port}";
const TOKEN: &str = "real-session-token-0123456789/abcdefghijklmnopqrstuvwxyz+=";
/// A shell function that signs a request for the service `$1` with the sandbox's keys. curl is given the rest.
const SIGNED: &str = r#"signed() { service=$1; shift; curl -sS --aws-sigv4 "aws:amz:us-east-1:$service" \
    -u "$AWS_ACCESS_KEY_ID:$AWS_SECRET_ACCESS_KEY" "$@"; echo; }"#;

/// A script in a sandbox, in which `calls`, `aws` and `signed` are commands. crackbox is given no keys.
fn sandbox(world: &World, flags: &str, script: &str) -> Command {
    let python = python();
    let calls = repository("tests/clients/aws_calls.py");
    let script =
        format!("calls() {{ {python} {calls} \"$@\"; }}; aws() {{ {python} -m awscli \"$@\"; }}; {SIGNED}\n{script}");
    let mut command = world.sandbox(flags, &script);
    for_aws(&mut command);
    command
}

/// The same, with the real keys in crackbox's environment.
fn with_keys(world: &World, flags: &str, script: &str) -> Outcome {
    let outcome = sandbox(world, flags, script).envs(REAL_KEYS).succeeds();
    outcome.lacks(KEY_ID).lacks(SECRET_KEY);
    outcome
}

/// Real temporary keys, as a `credential_process` prints them but with no `Expiration`.
fn session(world: &World, minio: &Minio) -> Value {
    let mut asking = world.command(python());
    asking
        .args([&repository("tests/clients/aws_calls.py"), "session"])
        .envs(REAL_KEYS);
    asking.env("AWS_CA_BUNDLE", world.path("origin.pem"));
    asking.env("AWS_ENDPOINT_URL", format!("https://127.0.0.1:{}", minio.port));
    let mut keys: Value = serde_json::from_str(&for_aws(&mut asking).succeeds().stdout).unwrap();
    keys.as_object_mut().unwrap().remove("Expiration");
    keys["Version"] = json!(1);
    keys
}

/// Makes the default profile run a command that prints `keys.json`, as keys that last four seconds.
fn print_keys_by_command(world: &World) {
    let script =
        r#"echo ran >> {root}/runs; sed "s/^{/{\"Expiration\": \"$(date -u -d +4sec +%FT%TZ)\",/" {root}/keys.json"#;
    world.write("print-keys.sh", world.fill(script));
    world.write(
        "home/.aws/config",
        world.fill("[default]\ncredential_process = sh {root}/print-keys.sh\n"),
    );
}

fn made_up_session(number: u8) -> String {
    let keys = json!({"Version": 1, "AccessKeyId": format!("ASIASESSION00000000{number}"),
        "SecretAccessKey": format!("secret-of-session-{number}"), "SessionToken": format!("token-of-session-{number}")});
    keys.to_string()
}

#[test]
fn boto3_and_the_cli_use_s3_with_made_up_keys() {
    need!("curl");
    let world = World::new();
    let Some(minio) = Minio::start(&world) else { return };
    let script = "set -e; calls everyday; calls signed_chunks
        echo from the CLI > 'é b.txt'; aws s3 cp --quiet 'é b.txt' s3://shelf/cli/; aws s3 ls s3://shelf/cli/
        curl -fsS \"$(aws s3 presign 's3://shelf/cli/é b.txt')\"";
    with_keys(
        &world,
        &format!("--aws s3 --aws-endpoint {} --audit {{root}}/audit.jsonl", minio.url),
        script,
    )
    .says("presigned with version 2")
    .says("presigned with version 4")
    .says("13 é b.txt")
    .says("from the CLI");
    world.audited(json!({"method": "PUT", "path": "/shelf", "status": 200, "secrets": ["AWS_SECRET_ACCESS_KEY"]}));
    assert!(!world.read("audit.jsonl").contains(KEY_ID));

    // MinIO does verify: with another secret key outside, the same calls fail there.
    let mut wrong = sandbox(&world, &format!("--aws s3 --aws-endpoint {}", minio.url), "aws s3 ls");
    wrong.envs(REAL_KEYS).env("AWS_SECRET_ACCESS_KEY", "not-the-real-one");
    wrong.fails().says("SignatureDoesNotMatch");
}

#[test]
fn an_upload_through_serve_costs_no_memory_for_its_size() {
    need!("curl");
    let world = World::new();
    let Some(minio) = Minio::start(&world) else { return };
    world.write(
        "home/.aws/credentials",
        format!("[default]\naws_access_key_id={KEY_ID}\naws_secret_access_key={SECRET_KEY}"),
    );
    let proxy = world.serve(&format!(
        "--aws s3 --aws-endpoint {} --placeholder AWS_ACCESS_KEY_ID=AKIACHOSEN",
        minio.url
    ));
    let made_up = proxy.process.line_after("give clients AWS_SECRET_ACCESS_KEY=");
    let peak_after = |mebibytes: &str| {
        let mut client = world.command(python());
        client.args([&repository("tests/clients/aws_calls.py"), "upload", mebibytes]);
        client.envs([("AWS_ACCESS_KEY_ID", "AKIACHOSEN"), ("AWS_SECRET_ACCESS_KEY", &made_up)]);
        client.envs([
            ("AWS_ENDPOINT_URL", &minio.url),
            ("AWS_CA_BUNDLE", &world.path("bundle.pem")),
        ]);
        for_aws(client.env("HTTPS_PROXY", format!("http://{}", proxy.address))).succeeds();
        proxy.process.status_number("VmHWM:") / 1024
    };
    let small = peak_after("4");
    let large = peak_after("128");
    assert!(large < small + 16, "{small} MiB, then {large} MiB");
}

#[test]
fn only_requests_that_the_sandbox_signed_for_a_named_service_get_the_real_keys() {
    need!("curl");
    let world = World::new();
    let run = |flags: &str, script: &str| {
        let mut command = sandbox(&world, &format!("--aws DynamoDB {flags}"), script);
        let outcome = command.envs(REAL_KEYS).env("AWS_SESSION_TOKEN", TOKEN).succeeds();
        outcome.lacks(KEY_ID).lacks(SECRET_KEY).lacks(TOKEN);
        outcome
    };
    let refused = "signed sqs $AWS_ENDPOINT_URL/a; AWS_SECRET_ACCESS_KEY=guess signed dynamodb $AWS_ENDPOINT_URL/b
        signed dynamodb http://api.test:{port}/c; signed dynamodb https://other.test:{port}/d
        signed dynamodb -H 'x-amz-content-sha256: STREAMING-AWS4-HMAC-SHA256-EVENTS' $AWS_ENDPOINT_URL/e";
    run(AT_ORIGIN, refused)
        .says("add --aws sqs")
        .says("the signature is not")
        .says("only over HTTPS")
        .says("--allow other.test")
        .says("a stream of events");
    assert_eq!(world.origin.seen(), [""; 0]);

    // A placeholder is never swapped as text, and a request of another key passes as it is.
    let unsigned = r#"curl -sS -H "x-api-key: $AWS_SECRET_ACCESS_KEY" -H "Authorization: Bearer $AWS_SESSION_TOKEN" $AWS_ENDPOINT_URL
        AWS_ACCESS_KEY_ID=AKIAOTHER signed dynamodb $AWS_ENDPOINT_URL"#;
    run(AT_ORIGIN, unsigned).says("hello from the origin");
    world.origin.last_saw("Credential=AKIAOTHER/");
    assert!(
        ![KEY_ID, SECRET_KEY, TOKEN]
            .iter()
            .any(|real| world.origin.ever_saw(real))
    );

    for flags in [AT_ORIGIN, "--aws-endpoint http://api.test:{port}"] {
        let echoed = run(flags, "signed dynamodb -d '{}' $AWS_ENDPOINT_URL/echo");
        echoed
            .says("Credential=AKIAPLACEHOLDER")
            .says("x-amz-security-token: PLACEHOLDER-");
        world.origin.last_saw(&format!("Credential={KEY_ID}/"));
        world.origin.last_saw(&format!("x-amz-security-token: {TOKEN}"));
        let authorization = world.field_seen("authorization").unwrap();
        echoed.lacks(authorization.split_once("Signature=").unwrap().1);
    }
}

#[test]
fn a_key_s_id_that_is_a_user_s_name_is_left_in_replies_and_files() {
    need!("curl");
    let world = World::new();
    world.write("work/notes.txt", "ask minioadmin");
    let script = "signed s3 -d @notes.txt $AWS_ENDPOINT_URL/echo";
    let mut command = sandbox(&world, &format!("--aws s3 {AT_ORIGIN}"), script);
    command.envs(REAL_KEYS).env("AWS_ACCESS_KEY_ID", "minioadmin");
    command.succeeds().says("ask minioadmin").lacks(SECRET_KEY);
    world.origin.last_saw("Credential=minioadmin/");
}

#[test]
fn paths_and_buckets_are_read_as_boto3_signs_them() {
    let world = World::new();
    let script = r#"calls attempt 'lambda get_function {"FunctionName": "arn:aws:lambda:us-east-1:0:function:a b"}' \
        's3 get_bucket_policy {"Bucket": "shelf"}' 's3 delete_object {"Bucket": "shelf", "Key": "a/../b//c"}'
        calls bucket_in_host"#;
    let outcome = with_keys(
        &world,
        &format!("--aws s3,lambda {AT_ORIGIN},*.api.test:{{port}}"),
        script,
    );
    assert_eq!(outcome.stdout.matches(": passed").count(), 3, "{outcome:#?}");
    assert!(world.origin.ever_saw("/shelf/a/../b//c "));
    world.origin.last_saw("shelf.api.test");
    world.origin.last_saw(&format!("AWSAccessKeyId={KEY_ID}&"));
}

#[test]
fn the_hosts_of_a_service_are_allowed_and_no_host_that_a_stranger_can_rent() {
    let world = World::new();
    let check = |flags: &str, host: &str| world.binary(&format!("check {flags} {host}")).finish().status.code();
    for (host, code) in [
        ("s3.amazonaws.com", 0),
        ("my.bucket.s3.eu-west-1.amazonaws.com", 0),
        ("dynamodb.cn-north-1.amazonaws.com.cn", 0),
        ("bedrock-runtime.us-east-1.amazonaws.com", 0),
        ("sqs.us-east-1.amazonaws.com", 1),
        ("s3.execute-api.us-east-1.amazonaws.com", 1),
        ("ec2-192-0-2-7.compute-1.amazonaws.com", 1),
    ] {
        assert_eq!(
            check("--aws s3api,dynamodb,bedrock-runtime", host),
            Some(code),
            "{host}"
        );
    }
    assert_eq!(check("--aws s3 --aws-endpoint api.test", "s3.amazonaws.com"), Some(1));
    assert_eq!(
        check("--aws s3 --aws-endpoint api.test,default", "s3.amazonaws.com"),
        Some(0)
    );
}

#[test]
fn calls_that_give_credentials_are_refused_unless_named() {
    need!("curl");
    let world = World::new();
    let calls = r#"calls attempt 'sts get_session_token {}' 'sts get_caller_identity {}' 'iam create_access_key {}' \
        'iam list_users {}' 'ecr get_authorization_token {}' 'ecr describe_repositories {}' 'ec2 create_key_pair {"KeyName": "a"}' \
        'codeartifact get_authorization_token {"domain": "a"}' 's3 create_session {"Bucket": "shelf"}'"#;
    let outcome = with_keys(
        &world,
        &format!("--aws sts,iam,ecr,ec2,codeartifact,s3 {AT_ORIGIN}"),
        calls,
    );
    let named = "sts:GetSessionToken,iam:CreateAccessKey,ecr:GetAuthorizationToken,ec2:CreateKeyPair,\
        codeartifact:GetAuthorizationToken,s3:CreateSession";
    for call in named.split(',') {
        assert!(
            outcome.stdout.contains(&format!("add --aws {call}\n")),
            "{call} {outcome:#?}"
        );
    }
    assert_eq!(outcome.stdout.matches(": passed").count(), 3, "{outcome:#?}");
    assert_eq!(world.origin.seen().len(), 3);

    let other_spellings = r#"u=$AWS_ENDPOINT_URL; signed sts -d 'Action=GetCallerIdentity&Action=AssumeRole' $u/
        signed sts -d Action=GetCallerIdentity "$u/?Action=AssumeRole"; signed sts -d 'Action=Yet%54oCome' $u/
        signed iam -H 'content-type: text/plain' -d '%41ction=createaccesskey' $u/; signed s3 -d Action=AssumeRole $u/
        signed iam -H 'content-encoding: gzip' -d packed $u/; signed sts $u/"#;
    let outcome = with_keys(&world, &format!("--aws sts,iam,s3 {AT_ORIGIN}"), other_spellings);
    assert_eq!(outcome.stdout.matches("crackbox denied").count(), 7, "{outcome:#?}");
    outcome.lacks("the signature is not");
    assert_eq!(world.origin.seen().len(), 3);

    let outcome = with_keys(&world, &format!("--aws {named} {AT_ORIGIN}"), calls);
    assert_eq!(outcome.stdout.matches(": passed").count(), 9, "{outcome:#?}");
    let Some(minio) = Minio::start(&world) else { return };
    with_keys(
        &world,
        &format!("--aws sts:AssumeRole --aws-endpoint {}", minio.url),
        "calls session",
    )
    .says("SessionToken");
}

#[test]
fn a_profile_s_keys_are_nowhere_in_the_sandbox_and_are_read_again() {
    need!("curl");
    let world = World::in_sight();
    let profile = |id: &str| {
        format!(
            "\u{feff}[default]\r\naws_access_key_id = AKIAWRONG\r\naws_secret_access_key = wrong\r\n[work]\r\n; ours\r\n\
            AWS_Access_Key_Id = {id}\r\naws_secret_access_key = {SECRET_KEY}\r\naws_session_token = {TOKEN}\r\n"
        )
    };
    world.write("home/.aws/credentials", profile(KEY_ID));
    world.write(
        "home/.aws/config",
        "[profile work]\ns3 =\n  region = nested\nregion = eu-north-1\n",
    );
    world.write("work/notes.txt", format!("{KEY_ID} {SECRET_KEY} {TOKEN}\n"));
    let mut command = sandbox(
        &world,
        &format!("--aws s3 {AT_ORIGIN}"),
        r#"while read -r line; do eval "$line"; done"#,
    );
    command
        .env("AWS_PROFILE", "work")
        .env("COPY", SECRET_KEY)
        .env_remove("AWS_DEFAULT_REGION");
    let mut shell = command.start();
    let everything =
        "env; cat /proc/[0-9]*/environ /proc/[0-9]*/cmdline | tr '\\0' ' '; find ~ . -type f -exec cat {} +";
    shell.ask(everything);
    assert_eq!(shell.ask("echo $AWS_REGION ${AWS_PROFILE-none}"), "eu-north-1 none (0)");
    shell.ask("signed s3 $AWS_ENDPOINT_URL/echo");
    world.origin.last_saw(&format!("Credential={KEY_ID}/"));

    world.write("home/.aws/credentials", profile("AKIASECOND0123456789"));
    shell.ask("signed s3 $AWS_ENDPOINT_URL/echo");
    world.origin.last_saw("Credential=AKIASECOND0123456789/");
    let outcome = shell.finish();
    outcome.says("COPY=PLACEHOLDER-").says("notes.txt");
    for real in [KEY_ID, SECRET_KEY, TOKEN, "AKIASECOND", "AKIAWRONG"] {
        outcome.lacks(real);
    }
}

#[test]
fn a_credential_process_is_run_again_before_its_keys_expire() {
    need!("curl");
    let world = World::new();
    let Some(minio) = Minio::start(&world) else { return };
    let real = session(&world, &minio);
    print_keys_by_command(&world);
    world.write("keys.json", made_up_session(1));
    let flags = format!("--aws s3 --aws-endpoint {}", minio.url);
    let mut shell = sandbox(&world, &flags, r#"while read -r line; do eval "$line"; done"#).start();
    let list = "signed s3 -H 'x-amz-content-sha256: UNSIGNED-PAYLOAD' $AWS_ENDPOINT_URL/";
    assert!(shell.ask(list).contains("<Code>Invalid"));
    world.write("keys.json", real.to_string());
    wait_until("the next keys", || shell.ask(list).contains("ListAllMyBucketsResult"));
    let by_boto3 = shell.ask("calls upload 1");
    assert_eq!(by_boto3, "(0)");

    world.write("keys.json", "hush");
    wait_until("the failure", || shell.ask(list).contains("must print JSON"));
    let outcome = shell.finish();
    for part in ["AccessKeyId", "SecretAccessKey", "SessionToken"] {
        outcome.lacks(real[part].as_str().unwrap());
    }
    outcome.lacks("hush").lacks("of-session-1");
}

#[test]
fn a_container_s_requests_are_signed_with_keys_that_are_renewed_on_the_host() {
    let yard = yard!();
    print_keys_by_command(&yard);
    yard.write("keys.json", made_up_session(1));
    let mut started = yard.open_shell(&format!("--aws dynamodb {AT_ORIGIN}"));
    started.process.type_in(&format!("{SIGNED}\n"));
    let mut is_signed_by = |number: u8| {
        let echoed = started
            .process
            .ask("env; signed dynamodb -d '{}' $AWS_ENDPOINT_URL/echo");
        assert!(echoed.contains("x-amz-security-token: PLACEHOLDER"), "{echoed}");
        assert!(
            !echoed.contains("of-session") && !echoed.contains("ASIASESSION"),
            "{echoed}"
        );
        yard.origin
            .ever_saw(&format!("Credential=ASIASESSION00000000{number}/"))
    };
    assert!(is_signed_by(1));
    yard.write("keys.json", made_up_session(2));
    wait_until("the next keys", || is_signed_by(2));
    yard.origin.last_saw("x-amz-security-token: token-of-session-2");
    started.process.finish();
}

#[test]
fn a_role_is_left_to_the_aws_cli_and_a_project_has_no_say() {
    let world = World::new();
    let run = |flags: &str| sandbox(&world, flags, "echo began");
    let refused = |command: &mut Command, said: &str| {
        command.exits(2).says(said).lacks("began").lacks(SECRET_KEY);
    };
    refused(&mut run("--aws s3"), "there are no AWS keys");
    refused(run("--aws s3").env("AWS_ACCESS_KEY_ID", KEY_ID), "set both");
    refused(&mut run("--aws-endpoint api.test"), "add --aws");
    refused(&mut run(&format!("--aws {SECRET_KEY}")), "write services");
    refused(&mut run("--aws s3 --aws-endpoint *"), "name its hosts");
    refused(
        run("--aws s3 --secret AWS_SESSION_TOKEN@other.test").envs(REAL_KEYS),
        "--aws-endpoint",
    );
    refused(
        run("--aws s3 --secret-option AWS_SECRET_ACCESS_KEY=body").envs(REAL_KEYS),
        "--aws-endpoint",
    );

    print_keys_by_command(&world);
    world.write("keys.json", made_up_session(1));
    for line in ["aws = ['s3']", "aws-endpoint = 'other.test'"] {
        world.write("work/policy.toml", line);
        refused(
            &mut run("--aws s3 --policy policy.toml"),
            "a project's policy cannot have it",
        );
    }
    let in_project = world.write("work/config", world.read("home/.aws/config"));
    refused(
        run("--aws s3").env("AWS_CONFIG_FILE", in_project),
        "a sandbox can write",
    );
    assert_eq!(world.read("runs"), "");
    world.write("home/.config/crackbox/own.toml", "aws = ['s3']");
    run("--policy {root}/home/.config/crackbox/own.toml")
        .succeeds()
        .says("began")
        .lacks("looks like");

    // This stands in for version 2 of the AWS CLI, which would ask AWS.
    let cli = world.write(
        "bin/aws",
        world.fill("#!/bin/sh\necho \"$* $AWS_EC2_METADATA_DISABLED\" > {root}/asked; cat {root}/keys.json"),
    );
    world.command("chmod").args(["+x", &cli]).succeeds();
    let role = "[default]\nrole_arn = arn:aws:iam::000000000000:role/a\nsource_profile = base\n[profile base]\n";
    let with_cli = || {
        let mut command = run("--aws s3");
        command
            .env("PATH", world.fill("{root}/bin:/usr/bin:/bin"))
            .env_remove("AWS_EC2_METADATA_DISABLED");
        command
    };
    world.write(
        "home/.aws/config",
        format!("{role}credential_source = Ec2InstanceMetadata"),
    );
    refused(&mut with_cli(), "never asks");
    world.write("home/.aws/config", role);
    with_cli().succeeds().says("began");
    assert_eq!(
        world.read("asked"),
        "configure export-credentials --format process --profile default true\n"
    );
}
