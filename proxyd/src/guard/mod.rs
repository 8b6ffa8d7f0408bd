//! Runs the guard that a route was given when the table was built.

mod dav;
mod dav_folders;
pub(crate) mod link;

use std::sync::Arc;

use crackbox_store::Store;
use http::request::Parts;

use self::dav::DavGuard;
use self::link::{LinkGuard, LinkPass};
use crate::auth::Caller;
use crate::backend::Backend;
use crate::path::Path;
use crate::reply::Refusal;
use crate::route::Routes;
use crate::route::entry::{Entry, Guard};
use crate::visit::Visit;

pub(crate) struct Guards {
    link: Arc<LinkGuard>,
    dav: DavGuard,
}

impl Guards {
    pub(crate) fn new(link: Arc<LinkGuard>, routes: Arc<Routes>, store: Arc<Store>) -> Self {
        Self {
            link,
            dav: DavGuard { routes, store },
        }
    }

    /// Runs the guards that judge a request whoever sends it.
    pub(crate) async fn before_auth(
        &self,
        visit: &Visit<'_>,
        request: &mut Parts,
        path: &Path<'_>,
        entry: &Entry,
    ) -> Result<Option<LinkPass>, Refusal> {
        match entry.guard {
            Some(Guard::Link) => Box::pin(self.link.check(visit, request, &path.key)).await.map(Some),
            Some(Guard::Dav) | None => Ok(None),
        }
    }

    /// Runs the guards that need to know the caller.
    pub(crate) async fn after_auth(
        &self,
        visit: &Visit<'_>,
        request: &mut Parts,
        path: &Path<'_>,
        entry: &Entry,
        backend: &Backend,
        caller: &Caller,
    ) -> Result<(), Refusal> {
        match entry.guard {
            Some(Guard::Dav) => Box::pin(self.dav.check(visit, request, path, entry, backend, caller)).await,
            Some(Guard::Link) | None => Ok(()),
        }
    }
}
