//! Makes the parts of proxyd, hands each the others that it needs, and starts and stops them.

use std::io;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::time::Duration;

use crackbox_relay::server::{self, Protocol};
use crackbox_relay::{Pool, Workers, tls};
use crackbox_store::{Follower, Store};
use parking_lot::Mutex;

use crate::auth::Authenticator;
use crate::auth::sessions::Sessions;
use crate::bind::{Door, bind_all};
use crate::chats::Chats;
use crate::config::{CurrentSettings, Settings};
use crate::control::{self, AdminSocket, ControlPlane, Runner, Running};
use crate::dash::Dashboard;
use crate::error::{Error, at};
use crate::guard::Guards;
use crate::guard::link::LinkGuard;
use crate::limit::Limiter;
use crate::link_tokens::Tokens;
use crate::links::Links;
use crate::listener;
use crate::log::{Log, Writers};
use crate::login::LoginPages;
use crate::metrics::Metrics;
use crate::mirror::Mirror;
use crate::own_pages::OwnPages;
use crate::pipeline::Pipeline;
use crate::reload::{Loader, Reloader};
use crate::route::Routes;
use crate::tls::acme::Renewer;
use crate::tls::{Certificates, challenge};

/// A running ingress guard. Dropping it closes every connection and then flushes the logs.
pub struct Daemon {
    workers: Workers,
    /// Runs the admin socket and the care of certificates, which busy workers must not starve.
    background: Workers,
    settings: Arc<CurrentSettings>,
    reloader: Arc<Reloader>,
    admin_socket: Arc<AdminSocket>,
    addresses: Vec<(String, SocketAddr)>,
    _follower: Follower,
    _writers: Writers,
}

/// The parts that more than one other part needs. This serves only to put the daemon together.
struct Shared {
    store: Arc<Store>,
    settings: Arc<CurrentSettings>,
    log: Arc<Log>,
    routes: Arc<Routes>,
    sessions: Arc<Sessions>,
    tokens: Arc<Tokens>,
    chats: Arc<Chats>,
    certificates: Arc<Certificates>,
    mirror: Arc<Mirror>,
    metrics: Arc<Metrics>,
    runner: Arc<Runner>,
}

impl Daemon {
    /// The steps are in the order that fails soonest.
    pub fn start(settings: Settings, store: Arc<Store>, load: Loader) -> Result<Self, Error> {
        let settings = Arc::new(settings);
        let (log, writers) = Log::start(&settings.fixed.access_log)?;
        let doors = bind_all(&settings.fixed)?;
        control::seed_routes(&store, settings.seed.as_deref())?;
        let workers = Workers::start(std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN))?;
        let background = Workers::start(NonZeroUsize::MIN)?;
        let roots = format!("{}\n{}", tls::system_roots(), settings.fixed.extra_roots);
        let tls_client = Arc::new(tls::Client::new(roots));

        let shared = Shared::new(settings.clone(), store, log, &doors);
        let reloader = Arc::new(shared.reloader(load));
        reloader.put_in_force(&settings)?;
        shared.mirror.catch_up()?;
        let helper = &background.all()[0];
        let renewer = Renewer {
            store: shared.store.clone(),
            certificates: shared.certificates.clone(),
            pool: Pool::new(tls_client.clone(), helper),
        };
        renewer.load(settings.file.acme.as_ref())?;

        let pools = workers.all().iter().map(|worker| Pool::new(tls_client.clone(), worker));
        let pipeline = Arc::new(shared.pipeline(pools.collect()));
        let addresses = serve_doors(doors, &workers, &pipeline, &shared.certificates)?;
        helper.spawn_until_draining(renewer.keep_fresh(shared.settings.clone()));
        helper.spawn_until_draining(shared.certificates.clone().watch_files(shared.settings.clone()));
        Ok(Self {
            workers,
            background,
            settings: shared.settings.clone(),
            admin_socket: Arc::new(shared.admin_socket(reloader.clone())),
            reloader,
            addresses,
            _follower: shared.follow_store()?,
            _writers: writers,
        })
    }

    /// Each listener's name and address; the main one is last.
    pub fn addresses(&self) -> &[(String, SocketAddr)] {
        &self.addresses
    }

    /// Whoever can use the socket is an operator. Only this user and root are served.
    pub fn serve_admin_socket(&self, socket: UnixListener) -> io::Result<()> {
        let admin = self.admin_socket.clone();
        self.background.accept_owner(socket, move |stream, worker| {
            let admin = admin.clone();
            server::serve(stream, Protocol::Http1HalfClose, &worker, move |request| {
                admin.clone().serve(request)
            })
        })
    }

    /// Returns the warnings. After an error the old configuration holds.
    pub fn reload(&self) -> Result<Vec<String>, Error> {
        self.reloader.reload()
    }

    /// Stops accepting, and waits for open connections up to `drain_timeout`.
    pub fn drain(&self) {
        self.background.drain(Duration::ZERO);
        let seconds = self.settings.get().file.drain_timeout;
        self.workers.drain(Duration::from_secs(seconds.into()));
    }
}

impl Shared {
    fn new(settings: Arc<Settings>, store: Arc<Store>, log: Log, doors: &[Door]) -> Self {
        let settings = Arc::new(CurrentSettings::new(settings));
        let routes = Arc::new(Routes::new(doors.iter().filter_map(Door::as_listener).collect()));
        let sessions = Arc::new(Sessions::new(store.clone(), settings.clone()));
        let tokens = Arc::new(Tokens::default());
        let chats = Arc::new(Chats::new(store.clone()));
        let certificates = Arc::new(Certificates::default());
        let mirror = Arc::new(Mirror::new(
            store.clone(),
            routes.clone(),
            sessions.clone(),
            tokens.clone(),
            chats.clone(),
        ));
        let running = Running {
            routes: routes.clone(),
            history: Mutex::default(),
            settings: settings.clone(),
        };
        Self {
            metrics: Arc::new(Metrics::new(routes.clone(), certificates.clone())),
            runner: Arc::new(Runner {
                mirror: mirror.clone(),
                daemon: Arc::new(running),
            }),
            log: Arc::new(log),
            store,
            settings,
            routes,
            sessions,
            tokens,
            chats,
            certificates,
            mirror,
        }
    }

    fn pipeline(&self, pools: Vec<Arc<Pool>>) -> Pipeline {
        let auth = Arc::new(Authenticator::new(
            self.store.clone(),
            self.sessions.clone(),
            self.routes.clone(),
        ));
        let limiter = Arc::new(Limiter::default());
        let link_guard = Arc::new(LinkGuard {
            tokens: self.tokens.clone(),
            limiter: limiter.clone(),
            store: self.store.clone(),
        });
        let own_pages = OwnPages {
            login: LoginPages {
                auth: auth.clone(),
                limiter: limiter.clone(),
                routes: self.routes.clone(),
                mirror: self.mirror.clone(),
            },
            control: ControlPlane {
                auth: auth.clone(),
                limiter: limiter.clone(),
                runner: self.runner.clone(),
                metrics: self.metrics.clone(),
            },
            dashboard: Dashboard { auth: auth.clone() },
            links: Links {
                guard: link_guard.clone(),
                chats: self.chats.clone(),
            },
            metrics: self.metrics.clone(),
            certificates: self.certificates.clone(),
            mirror: self.mirror.clone(),
            routes: self.routes.clone(),
        };
        Pipeline {
            settings: self.settings.clone(),
            own_pages,
            routes: self.routes.clone(),
            guards: Guards::new(link_guard, self.routes.clone(), self.store.clone()),
            auth,
            limiter,
            pools,
            metrics: self.metrics.clone(),
            log: self.log.clone(),
        }
    }

    fn reloader(&self, load: Loader) -> Reloader {
        Reloader {
            load,
            started_with: Mutex::new(self.settings.get().fixed.clone()),
            settings: self.settings.clone(),
            certificates: self.certificates.clone(),
            routes: self.routes.clone(),
            sessions: self.sessions.clone(),
            log: self.log.clone(),
        }
    }

    fn admin_socket(&self, reloader: Arc<Reloader>) -> AdminSocket {
        AdminSocket {
            settings: self.settings.clone(),
            runner: self.runner.clone(),
            metrics: self.metrics.clone(),
            reloader,
        }
    }

    /// Starts the thread that takes in what other programs and replicas write to the store.
    fn follow_store(&self) -> io::Result<Follower> {
        let mirror = self.mirror.clone();
        let certificates = self.certificates.clone();
        let mut inbox = challenge::inbox();
        Follower::of(&self.store, move || {
            mirror.catch_up()?;
            certificates.challenges.catch_up(&mirror.store, &mut inbox)
        })
    }
}

/// Begins to accept on every door, and returns their names and addresses.
fn serve_doors(
    doors: Vec<Door>,
    workers: &Workers,
    pipeline: &Arc<Pipeline>,
    certificates: &Arc<Certificates>,
) -> Result<Vec<(String, SocketAddr)>, Error> {
    let acceptor = certificates.acceptor().map_err(at("tls"))?;
    let mut addresses = Vec::new();
    for door in doors {
        addresses.push((door.role.name().into(), door.address));
        let pipeline = pipeline.clone();
        let acceptor = door.is_tls.then(|| acceptor.clone());
        workers.accept(door.socket, move |accepted| {
            listener::serve(pipeline.clone(), door.role.clone(), acceptor.clone(), accepted)
        })?;
    }
    Ok(addresses)
}
