//! Builds the `Dockerfile`, and runs its images as a sidecar and with the Go original's Compose settings.
//!
//! Nothing is pulled or compiled. Both base images are made of this machine's programs, their `cargo` and `apt-get` do
//! nothing, and the builder holds the binaries under test where cargo would leave them.

use std::process::Command;

use serde_json::json;

use crate::harness::docker::{Yard, archive_of, docker, import, libraries_of};
use crate::harness::{Outcome, Run, repository, wait_until};

const CONTAINERS: [&str; 2] = ["crackbox", "proxyd"];

/// The images and the Compose project of one test, which are removed when this is dropped.
struct Deployment<'a>(&'a Yard);

impl Deployment<'_> {
    fn image(&self, tag: &str) -> String {
        format!("{}:{tag}", self.0.network)
    }

    fn build(&self) {
        let mut base = archive_of("install rm sh wget", &libraries_of(env!("CARGO_BIN_EXE_crackbox")));
        base.append_path_with_name("/bin/true", "bin/apt-get").unwrap();
        import(&self.image("base"), base);

        let mut builder = archive_of("sh", &[]);
        builder.append_path_with_name("/bin/true", "bin/cargo").unwrap();
        let roots = "etc/ssl/certs/ca-certificates.crt";
        builder.append_path_with_name(self.0.path("origin.pem"), roots).unwrap();
        for (name, built) in [
            ("crackbox", env!("CARGO_BIN_EXE_crackbox")),
            ("proxyd", env!("CARGO_BIN_EXE_proxyd")),
            ("arizuko", env!("CARGO_BIN_EXE_arizuko")),
        ] {
            // Without their symbols they are copied in half the time.
            let small = self.0.path(name);
            Command::new("strip").args(["-o", &small, built]).succeeds();
            builder
                .append_path_with_name(small, format!("source/target/dist/{name}"))
                .unwrap();
        }
        import(&self.image("builder"), builder);

        let build = format!(
            "build -q --network none --build-arg BUILDER={} --build-arg BASE={} '{}'",
            self.image("builder"),
            self.image("base"),
            repository("")
        );
        docker(&format!("{build} -t {}", self.image("latest")));
        docker(&format!("{build} -t {} --target original", self.image("original")));
    }

    fn compose(&self, arguments: &str) -> Outcome {
        let line = format!("docker-compose -p {} {arguments}", self.0.network);
        self.0.shell(&line).finish()
    }

    /// Starts the containers afresh, so that only what is in their mounts is left of earlier ones.
    fn start(&self) {
        let started = self.compose("up -d --force-recreate");
        assert!(started.status.success(), "{started:?}");
        for service in CONTAINERS {
            let name = self.container(service);
            wait_until(&format!("{service} to be healthy"), || {
                let state = docker(&format!(
                    "inspect -f '{{{{.State.Status}}}} {{{{.State.Health.Status}}}}' {name}"
                ));
                assert!(state.starts_with("running"), "{:?}", self.compose("logs"));
                state == "running healthy"
            });
        }
    }

    fn container(&self, service: &str) -> String {
        format!("{}-{service}", self.0.network)
    }

    fn inside(&self, service: &str, line: &str) -> String {
        docker(&format!("exec {} {line}", self.container(service)))
    }
}

impl Drop for Deployment<'_> {
    fn drop(&mut self) {
        self.compose("down -v");
        // Only root could remove what the containers wrote.
        let base = self.image("base");
        let clear =
            format!("docker run --rm --network none -v {{root}}/data:/data {base} rm -rf /data/crackbox /data/store");
        let names = ["latest", "original", "builder", "base"].map(|tag| self.image(tag));
        // The build stage has no name, and keeps its base from being removed.
        let stage = format!(
            "docker images -q -f dangling=true -f label=crackbox.test={}",
            self.image("builder")
        );
        let _ = self
            .0
            .shell(&format!("{clear}; docker rmi $({stage}) {}", names.join(" ")))
            .output();
    }
}

#[test]
fn the_images_run_as_a_sidecar_and_in_the_originals_place() {
    need!("docker-compose", "strip", "wget");
    let yard = yard!();
    let deployment = Deployment(&yard);
    deployment.build();

    let latest = deployment.image("latest");
    assert_eq!(
        docker(&format!("inspect -f {{{{.Config.User}}}} {latest}")),
        "65532:65532"
    );
    let flags = format!("--proxy-image {latest} --allow open.test:{{port}}");
    let outcome = yard.contain(&flags, "curl -sS https://open.test:{port}/").succeeds();
    outcome.says("hello from the origin");

    // The engine makes crackbox's folder, as root's. The original's installer gives the stores to user 1000.
    let original = deployment.image("original");
    let prepare = "install -d -o 1000 -g 1000 /data/store/routd";
    let base = deployment.image("base");
    docker(&yard.fill(&format!(
        "run --rm --network none -v {{root}}/data:/data {base} {prepare}"
    )));
    let health = |port: u16| {
        let url = format!("http://127.0.0.1:{port}/health");
        json!({"test": ["CMD", "wget", "-qO-", "--tries=1", "--timeout=3", url], "interval": "500ms"})
    };
    let services = json!({
        "crackbox": {
            "container_name": deployment.container("crackbox"),
            "image": original,
            "command": ["proxy", "serve"],
            "volumes": ["{root}/data/crackbox:/data/crackbox"],
            "environment": {
                "CRACKBOX_STATE_PATH": "/data/crackbox/state.json",
                "CRACKBOX_DNS_UPSTREAM": yard.resolver.address.to_string(),
            },
            "healthcheck": health(3129),
        },
        "proxyd": {
            "container_name": deployment.container("proxyd"),
            "image": original,
            "entrypoint": ["proxyd"],
            "user": "1000:1000",
            "volumes": ["{root}/data/store/routd:/srv/app/home/store/routd"],
            "environment": {"DATA_DIR": "/srv/app/home"},
            "healthcheck": health(8080),
        },
    });
    let file = json!({"services": services, "networks": {"default": {"external": true, "name": yard.network}}});
    yard.write("work/docker-compose.yml", yard.fill(&file.to_string()));

    deployment.start();
    let sandbox = json!({"ip": "192.0.2.9", "id": "agent", "allowlist": ["open.test"]});
    let register =
        format!("wget -qO- --header content-type:application/json --post-data '{sandbox}' 127.0.0.1:3129/v1/register");
    deployment.inside("crackbox", &register);
    let routes = |arguments: &str| {
        let line = format!("sh -c 'ARIZUKO_DATA_DIR=$DATA_DIR/store/routd arizuko route proxyd {arguments}'");
        deployment.inside("proxyd", &yard.fill(&line))
    };
    routes("add /app/ --backend http://{host}:{port} --auth public");

    deployment.start();
    let state = deployment.inside("crackbox", "wget -qO- 127.0.0.1:3129/v1/state");
    assert!(state.contains("192.0.2.9"), "{state}");
    assert_eq!(
        deployment.inside("proxyd", "wget -qO- 127.0.0.1:8080/app/"),
        "hello from the origin"
    );
}
