//! Joins containers to an instance's shared daemon: writes its policy, and registers each run with its admin API.

use std::ffi::OsString;
use std::fs;
use std::io::Write;
use std::net::Ipv4Addr;
use std::os::unix::fs::OpenOptionsExt;
use std::process::ExitCode;

use anyhow::{Result, bail, ensure};
use crackbox_policy::Folder;
use crackbox_sandbox::docker::{ABANDONED_AFTER, Registration, SharedDaemon, Tenant};
use crackbox_sandbox::{Backend, PlantedLinks};
use crackbox_store::{now, timestamp};
use http::{Method, StatusCode};
use ipnet::Ipv4Net;
use serde_json::{Value, json};

use super::docker_config;
use super::docker_flags::{ContainerFlags, SidecarFlags};
use super::launch::Launch;
use super::notices;
use crate::admin_client::{AdminClient, Refused, block_on};
use crate::instance::{Instance, keys_in};
use crate::links;
use crate::policy::{Plan, Setting, Settings, check_for_sandbox};
use crate::terminal::{print, say};

const ROOTS_FILE: &str = "daemon-roots.pem";
/// What can hold for every tenant. The rest of a policy is each folder's own.
const SHARED_KEYS: [&str; 8] = [
    "add-host",
    "allow-private",
    "deny",
    "deny-style",
    "dns-upstream",
    "upstream-bypass",
    "upstream-ca",
    "upstream-proxy",
];
/// In a registration's name, this stands between the folder and the run.
const RUN_MARK: &str = "#run-";
/// How much of a folder's path fits into a registration's name.
const MAX_NAMED_PATH: usize = 200;

pub(crate) struct InstanceDaemon {
    instance: Instance,
    container: SharedDaemon,
    admin: AdminClient,
}

impl InstanceDaemon {
    pub(crate) fn of(instance: Instance) -> Result<Self> {
        instance.open_store()?;
        let instance = Instance {
            folder: instance.folder.canonicalize()?,
        };
        Ok(Self {
            admin: AdminClient::of(&instance)?,
            container: SharedDaemon::of(&instance.folder, docker_config::endpoint()?),
            instance,
        })
    }

    pub(crate) fn up(&self, flags: &SidecarFlags, settings: &Settings) -> Result<()> {
        // A variable of the container would show in `docker inspect`.
        let env_file = self.instance.env_file()?;
        let folder = self.instance.folder.display();
        ensure!(
            keys_in(&env_file) == self.instance.keys()?,
            "the daemon reads its keys from {folder}/.env alone; put AUTH_SECRET or SECRETS_KEY there"
        );
        ensure!(
            env_file.get("DATABASE_URL") == self.instance.database_url()?.as_ref(),
            "the daemon reads DATABASE_URL from {folder}/.env alone; put it there"
        );
        if env_file.contains_key("DATABASE_URL") {
            // Without this check, a PGSSLMODE of the shell's would be lost on the way.
            for (name, value) in self.instance.variables()? {
                ensure!(
                    !name.starts_with("PGSSL") || env_file.get(&name) == Some(&value),
                    "the daemon reads {name} from {folder}/.env alone; put it there"
                );
            }
        }
        let is_ready = async || self.admin.call(Method::GET, "/health", &Value::Null).await.is_ok();
        self.container.up(
            &flags.options(),
            |pool| self.write_policy(settings, pool),
            is_ready,
            &notices::show,
        )?;
        print(&format!("{} is up\n", self.container.name()))
    }

    pub(crate) fn down(&self) -> Result<()> {
        self.container.down(|subnets| self.forget_addresses_in(subnets))?;
        print(&format!("{} is down\n", self.container.name()))
    }

    pub(crate) fn run(
        &self,
        folder: &Folder,
        user: Option<&str>,
        mut settings: Settings,
        command: &[OsString],
        flags: &ContainerFlags,
        quiet: bool,
    ) -> Result<ExitCode> {
        let mut planted = links::around_working_folder()?;
        check_for_sandbox(&mut settings, &mut planted)?;
        let mut tenant = Tenant::prepare(&self.container, folder, flags.options(), notices::teller(quiet))?;
        self.forget_killed_runs(&tenant, folder)?;
        let (address, made) = self.register(&tenant, folder, user)?;
        // This makes the same plan as the daemon's, to hide files and arguments that hold a real value.
        settings.add("data-dir", [self.instance.folder.to_string_lossy()]);
        settings.add("folder", [folder.as_str()]);
        settings.add("user", user);
        for (name, placeholder) in made["placeholders"].as_object().into_iter().flatten() {
            settings.add("placeholder", placeholder.as_str().map(|text| format!("{name}={text}")));
        }
        let registration = Registration {
            address,
            authority_pem: made["ca"].as_str().unwrap_or_default().into(),
        };
        let ending = self.launch(settings, planted, command, quiet).and_then(|launch| {
            let ending = tenant.run(&launch.spec(), &registration);
            launch.holder().close();
            ending
        });
        // The container goes first, so that its address is never another sandbox's while it runs.
        let cleaned = tenant
            .clean_up()
            .and_then(|()| block_on(self.admin.delete(&address.to_string())));
        if let Err(error) = cleaned {
            say!("cannot clean up; a later run will: {error:#}");
        }
        Ok(ending?.status().into())
    }

    fn launch(&self, settings: Settings, planted: PlantedLinks, command: &[OsString], quiet: bool) -> Result<Launch> {
        let mut plan = Plan::new(&settings)?;
        plan.extra_roots = fs::read_to_string(self.instance.folder.join(ROOTS_FILE))?;
        plan.roots += &plan.extra_roots;
        Launch::new(plan, settings, planted, command, quiet)
    }

    /// The policy goes in a file, since it may hold an upstream proxy's password. Returns all that was written.
    fn write_policy(&self, settings: &Settings, pool: Ipv4Net) -> Result<String> {
        for setting in &settings.list {
            let flag = match setting.key.as_str() {
                Setting::DENY_LIST => continue,
                Setting::ALLOW_LIST => "allow-from",
                key => key,
            };
            ensure!(
                SHARED_KEYS.contains(&flag),
                "--{flag} does not apply to a shared daemon; use `arizuko network` and `arizuko secret`"
            );
        }
        let plan = Plan::new(settings)?;
        plan.check_reachable_from_container()?;
        let roots = plan.extra_roots;
        let mut policy = String::from("# Written by `arizuko sandbox up`.\n");
        for key in SHARED_KEYS {
            let mut values = values_of(settings, key);
            if key == "deny" {
                // No rule may lead from one folder's network into another's.
                values.push(pool.trunc().to_string());
            }
            // JSON's strings and lists are TOML's too.
            let value: Value = match key {
                _ if values.is_empty() => continue,
                "upstream-ca" => ROOTS_FILE.into(),
                "add-host" | "allow-private" | "deny" => values.into(),
                _ => values.pop().into(),
            };
            policy += &format!("{key} = {value}\n");
        }
        let lists = values_of(settings, Setting::DENY_LIST);
        let copies = self.copy_lists(&lists)?;
        if !copies.is_empty() {
            policy += &format!("deny-from = {}\n", Value::from(copies));
        }
        self.write_private(SharedDaemon::POLICY_FILE, &policy)?;
        self.write_private(ROOTS_FILE, &roots)?;
        // A key salts the text, since its hash goes into a label.
        let keys = self.instance.keys()?;
        let salt = keys.last().map_or("", |key| key.as_str());
        Ok(format!("{policy}{roots}{}{salt}", lists.join("\0")))
    }

    /// The daemon sees only the instance's folder, so it reads copies there. Returns their names.
    fn copy_lists(&self, lists: &[String]) -> Result<Vec<String>> {
        let name_of = |index: usize| format!("daemon-deny-{}.txt", index + 1);
        let mut names = Vec::new();
        for (index, text) in lists.iter().enumerate() {
            self.write_private(&name_of(index), text)?;
            names.push(name_of(index));
        }
        // An earlier `up` may have had more lists.
        let mut unused = lists.len();
        while fs::remove_file(self.instance.folder.join(name_of(unused))).is_ok() {
            unused += 1;
        }
        Ok(names)
    }

    fn write_private(&self, name: &str, text: &str) -> std::io::Result<()> {
        let path = self.instance.folder.join(name);
        let mut file = fs::OpenOptions::new()
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .open(path)?;
        file.write_all(text.as_bytes())
    }

    /// The daemon refuses an address that is taken, so runs that start together cannot share one.
    fn register(&self, tenant: &Tenant, folder: &Folder, user: Option<&str>) -> Result<(Ipv4Addr, Value)> {
        let path = folder.as_str();
        let name = format!(
            "{}{RUN_MARK}{}",
            &path[..path.floor_char_boundary(MAX_NAMED_PATH)],
            tenant.run_id()
        );
        for address in tenant.free_addresses() {
            let wish = json!({"ip": address, "name": name, "folder": path, "user": user});
            match block_on(self.admin.json(Method::POST, "/v1/sandboxes", &wish)) {
                Err(error) if matches!(error.downcast_ref(), Some(Refused(StatusCode::CONFLICT, _))) => {}
                made => return Ok((address, made?)),
            }
        }
        bail!("every address of {folder} is in use; wait for one of its sandboxes to end")
    }

    fn forget_killed_runs(&self, tenant: &Tenant, folder: &Folder) -> Result<()> {
        let long_ago = timestamp(now() - ABANDONED_AFTER.as_secs() as i64);
        for sandbox in block_on(self.admin.sandboxes(Some(folder.as_str())))? {
            let text = |key: &str| sandbox[key].as_str().unwrap_or_default();
            let Some((_, run_id)) = text("name").rsplit_once(RUN_MARK) else {
                continue;
            };
            if text("created_at") < long_ago.as_str() && !tenant.has_container_of(run_id)? {
                let _ = block_on(self.admin.delete(text("id")));
            }
        }
        Ok(())
    }

    /// The addresses of a network that is removed may go to anything next.
    fn forget_addresses_in(&self, subnets: &[Ipv4Net]) -> Result<()> {
        self.instance.open_store()?.write(|store| {
            for (id, _) in store.sandboxes(None)? {
                if id
                    .parse()
                    .is_ok_and(|address: Ipv4Addr| subnets.iter().any(|subnet| subnet.contains(&address)))
                {
                    store.delete_sandbox(&id)?;
                }
            }
            Ok(())
        })
    }
}

fn values_of(settings: &Settings, key: &str) -> Vec<String> {
    settings
        .list
        .iter()
        .filter(|setting| setting.key == key)
        .map(|setting| setting.value.clone())
        .collect()
}
