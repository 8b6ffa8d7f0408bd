//! `crackbox doctor`: tries the sandboxes and the installed clients for real, against an origin on loopback.

use std::path::Path;
use std::process::{Command, ExitCode, Output, Stdio};

use anyhow::{Context, Result, ensure};
use crackbox_relay::tls;

use super::doctor_limits;
use super::local_origin::{LocalOrigin, text};
use crate::admin_client::DaemonFlags;
use crate::failure::FAILED;
use crate::terminal::{Tone, inert, paint, print};

const CLIENT_SECONDS: &str = "60";

/// A program, a script that makes it fetch `$URL`, and what to do if it cannot.
const CLIENTS: [(&str, &str, &str); 13] = [
    ("curl", "curl -sS $URL", "look for a proxy or cacert line in ~/.curlrc"),
    ("wget", "wget -nv -t1 -O- $URL", "look for a proxy or ca_certificate line in ~/.wgetrc"),
    ("git", "git ls-remote $URL", "unset http.proxy and http.sslCAInfo with `git config --global --unset`"),
    (
        "python3",
        "python3 -c 'import sys, urllib.request as u; u.urlopen(sys.argv[1])' $URL",
        "this Python needs its ssl module, and must read SSL_CERT_FILE",
    ),
    ("pip", "pip download --retries 0 --index-url $URL probe", "unset global.proxy with `pip config unset`"),
    ("uv", "echo probe | uv pip compile --index-url $URL -", "update uv, so that it reads SSL_CERT_FILE"),
    ("node", "node -e 'require(\"https\").get(process.argv[1], r => r.resume())' $URL", "remove --use-openssl-ca from NODE_OPTIONS"),
    ("npm", "npm view --fetch-retries 0 --no-update-notifier --registry $URL probe", "remove proxy and ca from ~/.npmrc"),
    ("cargo", "cargo info --index sparse+$URL/ probe", "remove http.proxy from ~/.cargo/config.toml"),
    ("go", "GOPROXY=$URL GOTOOLCHAIN=local go mod download probe.test/m@v1.0.0", "unset GOFLAGS and GONOPROXY"),
    (
        "javac",
        "echo 'class P { public static void main(String[] a) throws Exception { new java.net.URL(a[0]).openStream(); } }' > P.java
         javac P.java && java -cp . P $URL",
        "remove proxy and trustStore properties from _JAVA_OPTIONS and JDK_JAVA_OPTIONS",
    ),
    ("/usr/lib/apt/apt-helper", "/usr/lib/apt/apt-helper download-file $URL got", "remove Acquire::https::Proxy from /etc/apt"),
    (
        "chromium",
        "chromium --headless --disable-background-networking --disable-component-update --disable-sync --disable-quic \
         $([ $(id -u) = 0 ] && echo --no-sandbox) --dump-dom $URL",
        "it needs a home folder; a Snap or Flatpak cannot start inside, so use a native package or --image",
    ),
];

#[derive(clap::Args)]
pub(super) struct Doctor {
    /// The data folder whose certificate authority is checked
    #[command(flatten)]
    daemon: DaemonFlags,
}

enum Finding {
    Works(String),
    Absent(String),
}

impl Doctor {
    pub(super) fn run(self) -> Result<ExitCode> {
        let origin = LocalOrigin::start()?;
        let folder = tempfile::tempdir()?;
        let inside = |script: &str| origin.sandboxed(folder.path(), script);
        let mut has_failure = false;
        let mut tell = |name: &str, finding: Result<Finding>| {
            has_failure |= finding.is_err();
            let (mark, detail) = match finding {
                Ok(Finding::Works(detail)) => (paint("ok    ", Tone::Good), detail),
                Ok(Finding::Absent(detail)) => ("absent".into(), detail),
                Err(error) => (paint("FAILED", Tone::Bad), format!("{error:#}")),
            };
            print(&format!("{mark}  {name:10}  {}\n", inert(&detail)))
        };
        let namespaces = succeeded(inside("true")?.output()?);
        let has_sandbox = namespaces.is_ok();
        tell(
            "namespaces",
            namespaces.map(|()| Finding::Works("a sandbox starts".into())),
        )?;
        if has_sandbox {
            let trial = doctor_limits::try_limits(folder.path())?;
            let means = doctor_limits::describe(&trial);
            tell("limits", succeeded(trial).map(|()| Finding::Works(means)))?;
        }
        tell("docker", docker())?;
        tell("CA", self.authority())?;
        let clients: &[_] = if has_sandbox { &CLIENTS } else { &[] };
        for &(program, script, mend) in clients {
            let name = match program {
                "javac" => "java",
                "/usr/lib/apt/apt-helper" => "apt",
                other => other,
            };
            let finding = || {
                if !is_installed(program) {
                    return Ok(Finding::Absent("not installed".into()));
                }
                let mut run = inside(&format!("exec timeout -s KILL {CLIENT_SECONDS} sh -c \"$SCRIPT\""))?;
                let output = run
                    .env("SCRIPT", script)
                    .env("URL", format!("{}/{name}", origin.url()))
                    .output()?;
                // Most will dislike the reply. That the request arrived shows the proxy and the trust.
                let has_arrived = origin
                    .requests()
                    .iter()
                    .any(|(path, _)| path.starts_with(&format!("/{name}")));
                ensure!(has_arrived, "{mend}. It said: {}", last_line(&output));
                Ok(Finding::Works("fetches through an intercepted connection".into()))
            };
            tell(name, finding())?;
        }
        Ok(if has_failure { FAILED.into() } else { ExitCode::SUCCESS })
    }

    fn authority(&self) -> Result<Finding> {
        let roots = tls::system_roots().matches("BEGIN CERTIFICATE").count();
        ensure!(
            roots > 0,
            "there are no roots to verify origins with; install ca-certificates, or correct SSL_CERT_FILE"
        );
        let folder = self.daemon.instance()?.folder;
        if !folder.join("ca.pem").exists() {
            return Ok(Finding::Works(format!(
                "{roots} system roots; each run makes its own authority"
            )));
        }
        self.daemon
            .instance()?
            .authority()?
            .server_config(&"probe.test".parse()?)
            .map_err(anyhow::Error::from_boxed)?;
        Ok(Finding::Works(format!(
            "{roots} system roots; the daemon's authority in {} signs",
            folder.display()
        )))
    }
}

/// Runs our own image behind its sidecar, so nothing is pulled.
fn docker() -> Result<Finding> {
    let endpoint = crate::confine::docker_endpoint()?;
    let is_there = endpoint.socket().is_none_or(|socket| Path::new(socket).exists());
    if endpoint == Default::default() && !is_there {
        return Ok(Finding::Absent("no engine; only --image needs one".into()));
    }
    let own = |arguments: &[&str]| {
        Command::new(std::env::current_exe()?)
            .args(arguments)
            .stdin(Stdio::null())
            .output()
    };
    let built = own(&["image"])?;
    let image = String::from_utf8_lossy(&built.stdout).trim().to_owned();
    succeeded(built).context("start the engine, and join the docker group or correct DOCKER_HOST")?;
    succeeded(own(&["run", "--image", &image, "--", "--version"])?)?;
    Ok(Finding::Works("a container starts behind its sidecar".into()))
}

fn is_installed(program: &str) -> bool {
    std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()).any(|folder| folder.join(program).is_file())
}

/// Our own errors name their mend.
fn succeeded(output: Output) -> Result<()> {
    ensure!(
        output.status.success(),
        "{}",
        text(&output).trim().replace("crackbox: ", "").replace('\n', " ")
    );
    Ok(())
}

fn last_line(output: &Output) -> String {
    text(output)
        .lines()
        .rfind(|line| !line.trim().is_empty())
        .unwrap_or("nothing")
        .chars()
        .take(200)
        .collect()
}
