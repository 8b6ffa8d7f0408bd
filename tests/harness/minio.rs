//! Runs MinIO on a free port. It speaks S3 and STS over TLS with the origin's certificate, and verifies signatures.

use std::path::Path;
use std::process::Command;

use super::{Run, Running, World, raw, repository, require, wait_until};

/// The real keys, which MinIO should be signed for and no client should see.
pub(crate) const KEY_ID: &str = "AKIAREAL0123456789AB";
pub(crate) const SECRET_KEY: &str = "real/Secret+0123456789abcdefghijklmnopqr";
pub(crate) const REAL_KEYS: [(&str, &str); 2] = [("AWS_ACCESS_KEY_ID", KEY_ID), ("AWS_SECRET_ACCESS_KEY", SECRET_KEY)];

pub(crate) struct Minio {
    /// Its address by a name that only the world's resolver knows.
    pub(crate) url: String,
    pub(crate) port: u16,
    _process: Running,
}

impl Minio {
    /// If MinIO is missing, the test is reported as skipped.
    pub(crate) fn start(world: &World) -> Option<Self> {
        let program = repository("target/venv/minio/bin/minio");
        if !require(
            Path::new(&program).exists(),
            "MinIO is missing; `make test` installs it with micromamba or conda",
        ) {
            return None;
        }
        let (certificate, key) = world
            .origin
            .identity
            .split_at(world.origin.identity.find("-----BEGIN PRIVATE")?);
        world.write("minio/certs/public.crt", certificate);
        world.write("minio/certs/private.key", key);
        let port = raw::free_port();
        let address = format!("{}:{port}", world.resolver.address.ip());
        let mut command = world.command(program);
        command.current_dir(world.path("minio"));
        command.args([
            "server",
            "--quiet",
            "--certs-dir",
            "certs",
            "--address",
            &address,
            "data",
        ]);
        command.envs([
            ("MINIO_ROOT_USER", KEY_ID),
            ("MINIO_ROOT_PASSWORD", SECRET_KEY),
            ("HOME", &world.path("minio")),
        ]);
        command.envs([("MINIO_UPDATE", "off"), ("MINIO_BROWSER", "off"), ("MINIO_CI_CD", "on")]);
        let process = command.start();
        let mut probe = world.command("curl");
        probe.args(["-fsk", &format!("https://{address}/minio/health/cluster")]);
        wait_until("MinIO", || probe.finish().status.success());
        Some(Self {
            url: format!("https://api.test:{port}"),
            port,
            _process: process,
        })
    }
}

/// Keeps the SDKs in `command` from asking a metadata address, and gives them a region.
pub(crate) fn for_aws(command: &mut Command) -> &mut Command {
    command.envs([
        ("AWS_EC2_METADATA_DISABLED", "true"),
        ("AWS_DEFAULT_REGION", "us-east-1"),
    ])
}
