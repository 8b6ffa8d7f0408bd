//! The decision that every door leads to.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use crate::address::{AddressClass, readings};
use crate::git::{BodyRule, Repositories, RepositoryRule};
use crate::host::{Host, Name, Target};
use crate::index::{Bucket, ByPort, Layers, PortKey, RangeMap};
use crate::method::Methods;
use crate::path::Path;
use crate::readings::{Segments, fold_segments};
use crate::rule::{Hosts, Ports, Rule, is_single};
use crate::verdict::{Admission, Denial, Grant, Permit};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    #[default]
    Enforce,
    /// Unlisted public hosts pass. Deny rules and the address guard still hold.
    Report,
    /// As `Enforce`, but whoever holds the policy asks a person about an unlisted host.
    Ask,
}

/// A set of rules. The default one denies everything, and a deny rule always wins. A clone shares the rules.
#[derive(Clone, Debug, Default)]
pub struct Policy {
    mode: Mode,
    allow: Layers,
    deny: Layers,
    /// The ranges that allowed names may resolve into, though they are not public.
    private: Arc<RangeMap<()>>,
    pins: Arc<HashMap<Name, Vec<IpAddr>>>,
    repositories: Arc<Repositories>,
}

impl Policy {
    pub fn new(mode: Mode) -> Self {
        Self {
            mode,
            ..Self::default()
        }
    }

    pub fn allow(&mut self, rule: Rule) {
        self.allow.insert(rule, PortKey::Web);
    }

    pub fn deny(&mut self, rule: Rule) {
        self.deny.insert(rule, PortKey::Every);
    }

    /// Lets only the repositories that are given here be reached on their hosts. It allows nothing by itself.
    pub fn narrow_to(&mut self, repository: RepositoryRule) {
        Arc::make_mut(&mut self.repositories).add(repository);
    }

    pub fn repositories(&self) -> &[RepositoryRule] {
        self.repositories.rules()
    }

    /// Whether `target` is a host of one of the repositories.
    pub fn is_narrowed(&self, target: &Target) -> bool {
        self.repositories.narrows(target)
    }

    /// Adds the allow and deny rules of `other`, without copying them.
    pub fn include(&mut self, other: &Self) {
        self.allow.include(&other.allow);
        self.deny.include(&other.deny);
    }

    /// The deny rules, repositories, private ranges and pins, with nothing allowed.
    pub fn guards(&self) -> Self {
        let mode = if self.mode == Mode::Report {
            Mode::Enforce
        } else {
            self.mode
        };
        Self {
            mode,
            allow: Layers::default(),
            ..self.clone()
        }
    }

    /// Lets allowed names resolve into `range`.
    pub fn allow_private(&mut self, range: IpNet) {
        Arc::make_mut(&mut self.private).entry(range);
    }

    /// Gives `name` an address that passes the address guard. It allows nothing by itself.
    pub fn pin(&mut self, name: Name, ip: IpAddr) {
        Arc::make_mut(&mut self.pins)
            .entry(name)
            .or_default()
            .push(ip.to_canonical());
    }

    pub fn set_mode(&mut self, mode: Mode) {
        self.mode = mode;
    }

    pub fn mode(&self) -> Mode {
        self.mode
    }

    pub fn allow_rules(&self) -> impl Iterator<Item = &Rule> {
        self.allow.rules()
    }

    /// The allow rules that decide which addresses and ports a sandbox's network needs, however long its lists are.
    ///
    /// Names other than `localhost` differ only in their port, so one rule stands for all that have the same.
    pub fn network_rules(&self) -> Vec<&Rule> {
        let mut rules = Vec::new();
        let mut seen_ports = BTreeSet::new();
        for rule in self.allow.rules() {
            let is_needed = match rule.hosts() {
                Hosts::Any | Hosts::Range(_) => true,
                Hosts::Domain(name) | Hosts::Exact(name) if name.as_str() == "localhost" => true,
                _ => seen_ports.insert(PortKey::of(rule, PortKey::Web)),
            };
            if is_needed {
                rules.push(rule);
            }
        }
        rules
    }

    /// Whether an allow rule has this very name in it, and does not merely cover it as a subdomain.
    pub fn spells_out(&self, name: &Name) -> bool {
        self.allow.spells_out(name)
    }

    /// Whether the user has a use for `host`: it is pinned, or a rule that is narrower than `*` allows it.
    pub fn names(&self, host: &Host) -> bool {
        let mut rules = self.allow.for_host(host).filter_map(ByPort::some_rule);
        self.fixed_addresses(host).is_some() || rules.any(|rule| *rule.hosts() != Hosts::Any)
    }

    /// The addresses of `host` that need no look-up: itself, or its pins.
    pub fn fixed_addresses<'a>(&'a self, host: &'a Host) -> Option<&'a [IpAddr]> {
        match host {
            Host::Ip(ip) => Some(std::slice::from_ref(ip)),
            Host::Name(name) => self.pins.get(name).map(Vec::as_slice),
        }
    }

    /// Whether a client may look `host` up: some port of it can be reached.
    pub fn admit_lookup(&self, host: &Host) -> Result<Grant, Denial> {
        let denying = self
            .deny
            .for_host(host)
            .find_map(|by_port| by_port.every_port()?.whole.as_ref());
        if let Some(rule) = denying {
            return Err(Denial::Rule(rule.clone()));
        }
        let allowing = self.allow.for_host(host).find_map(ByPort::some_rule);
        self.grant(allowing, Denial::Unlisted)
    }

    /// Judges a connection by its target's name.
    pub fn admit(&self, target: &Target) -> Result<Admission, Denial> {
        let mut per_request = self.is_narrowed(target);
        for bucket in self.deny_buckets(target) {
            if let Some(rule) = &bucket.whole {
                return Err(Denial::Rule(rule.clone()));
            }
            per_request |= bucket.has_request_rules();
        }
        // A rule for the whole connection is named ahead of one for only some of its requests.
        let mut whole = None;
        let mut partial = None;
        let mut any_protocol = false;
        for bucket in self.allow_buckets(target) {
            if let Some(rule) = &bucket.whole {
                whole = whole.or(Some(rule));
                any_protocol |= rule.ports() != Ports::Unstated;
            }
            partial = partial.or_else(|| bucket.some_rule());
            per_request |= bucket.has_request_rules();
        }
        let grant = self.grant(whole.or(partial), Denial::Unlisted)?;
        any_protocol |= grant == Grant::Unlisted;
        Ok(Admission {
            target: target.clone(),
            grant,
            per_request,
            any_protocol,
        })
    }

    /// Judges one HTTP request. `path` is as sent, without its query. The `method` of an upgrade is `WEBSOCKET`.
    pub fn admit_request(&self, target: &Target, method: &str, path: &str) -> Result<Admission, Denial> {
        let mut admission = self.admit(target)?;
        if !admission.per_request {
            return Ok(admission);
        }
        let path = Path::parse(path).ok_or(Denial::AmbiguousPath)?;
        admission.grant = self.judge(target, method, &path)?;
        Ok(admission)
    }

    /// What the body of an admitted request must keep to, where its host is narrowed to some repositories.
    pub fn body_rule(&self, target: &Target, method: &str, path: &str) -> Result<Option<BodyRule>, Denial> {
        if !self.is_narrowed(target) {
            return Ok(None);
        }
        let path = Path::parse(path).ok_or(Denial::AmbiguousPath)?;
        self.repositories.judge(target, method, &path)
    }

    /// The methods that an override may not name, in a request for `path` that has itself been admitted.
    pub fn refused_methods(&self, target: &Target, path: &str) -> Methods {
        let Some(path) = Path::parse(path) else {
            return Methods::ANY;
        };
        let refused = Methods::ANY
            .names()
            .filter(|method| self.judge(target, method, &path).is_err());
        refused.map(Methods::called).fold(Methods::default(), Methods::with)
    }

    /// An allow rule that matches all the requests that `narrow` does and more, and a host on which it does.
    pub fn allow_rule_over(&self, narrow: &Rule) -> Option<(Arc<Rule>, Host)> {
        if narrow.matches_every_request() {
            return None;
        }
        let folded = folded_path(narrow);
        for target in narrow.example_targets() {
            let wide = self
                .allow_buckets(&target)
                .flat_map(|bucket| bucket.whole.iter().chain(bucket.candidates(&folded)))
                .find(|rule| rule.includes_requests(narrow) && !narrow.includes_requests(rule));
            if let Some(wide) = wide {
                return Some((wide.clone(), target.host.clone()));
            }
        }
        None
    }

    /// A deny rule that matches all that `allow` does.
    pub fn deny_rule_over(&self, allow: &Rule) -> Option<Arc<Rule>> {
        let folded = folded_path(allow);
        let target = allow.example_targets().pop()?;
        self.deny_buckets(&target)
            .flat_map(|bucket| bucket.whole.iter().chain(bucket.candidates(&folded)))
            .find(|rule| rule.denies_all_of(allow))
            .cloned()
    }

    /// Keeps those of `addresses` that may be dialled; with none left, says why the first was refused.
    pub fn vet(&self, admission: &Admission, addresses: &[IpAddr]) -> Result<Permit, Denial> {
        let mut passed = Vec::with_capacity(addresses.len());
        let mut refusal = None;
        for ip in addresses.iter().map(IpAddr::to_canonical) {
            match self.vet_address(admission, ip) {
                Ok(()) => passed.push(ip),
                Err(denial) => refusal = refusal.or(Some(denial)),
            }
        }
        if passed.is_empty() {
            return Err(refusal.unwrap_or(Denial::NoAddress));
        }
        Ok(Permit {
            target: admission.target.clone(),
            addresses: passed,
        })
    }

    fn judge(&self, target: &Target, method: &str, path: &Path) -> Result<Grant, Denial> {
        for lookalike in &path.lookalikes {
            let denying = self
                .deny_buckets(target)
                .flat_map(|bucket| bucket.candidates(lookalike))
                .find(|rule| rule.denies_method(method) && rule.path().is_none_or(|own| own.resembles(lookalike)));
            if let Some(rule) = denying {
                return Err(Denial::Rule(rule.clone()));
            }
        }
        self.repositories.judge(target, method, path)?;
        // One rule must allow the path as it was sent. Each other reading may be that rule's, or another's.
        let as_sent = &path.readings[0];
        let covers = |rule: &Rule, reading: &Segments| {
            rule.path().is_none_or(|own| own.matches_in_some_reading(reading))
                || !self.rules_allowing(target, method, reading).is_empty()
        };
        let allowing = self
            .rules_allowing(target, method, as_sent)
            .into_iter()
            .find(|rule| path.readings[1..].iter().all(|reading| covers(rule, reading)));
        self.grant(allowing, Denial::UnlistedRequest)
    }

    /// The allow rules that, as they were written, match one reading of a request.
    fn rules_allowing<'a>(&'a self, target: &'a Target, method: &str, reading: &Segments) -> Vec<&'a Arc<Rule>> {
        let folded = fold_segments(reading);
        self.allow_buckets(target)
            .flat_map(|bucket| bucket.candidates(&folded).chain(&bucket.whole))
            .filter(|rule| rule.allows_method(method) && rule.path().is_none_or(|own| own.matches_as_written(reading)))
            .collect()
    }

    fn vet_address(&self, admission: &Admission, ip: IpAddr) -> Result<(), Denial> {
        let target = &admission.target;
        let mut denied = readings(ip)
            .flat_map(|reading| self.deny.for_address(reading))
            .flat_map(|(_, by_port)| by_port.for_port(target.port));
        if let Some(rule) = denied.find_map(|bucket| bucket.whole.as_ref()) {
            return Err(Denial::Rule(rule.clone()));
        }
        let class = AddressClass::of(ip);
        if class == AddressClass::Public || (admission.grant != Grant::Unlisted && self.opens(target, ip, class)) {
            return Ok(());
        }
        Err(Denial::Address(ip, class))
    }

    /// Whether the operator opened an address that is not public.
    fn opens(&self, target: &Target, ip: IpAddr, class: AddressClass) -> bool {
        let narrow_enough = |net: &IpNet| class.opens_by_range() || is_single(net);
        let pinned = match &target.host {
            Host::Name(name) => self.pins.get(name).is_some_and(|pins| pins.contains(&ip)),
            Host::Ip(_) => false,
        };
        // A method or path rule binds only requests that name the address, so it opens it to no name.
        let applies = |bucket: &Bucket| bucket.whole.is_some() || target.host == Host::Ip(ip);
        // `0.0.0.0/0` is how people write "the internet": it names no private address.
        let names_address = |(net, by_port): (IpNet, &ByPort)| {
            net.prefix_len() > 0 && narrow_enough(&net) && by_port.for_port(target.port).any(applies)
        };
        pinned
            || self.private.containing(ip).any(|(net, ())| narrow_enough(&net))
            || self.allow.for_address(ip).any(names_address)
    }

    /// Passes by `rule`. With no rule, only report mode passes.
    fn grant(&self, rule: Option<&Arc<Rule>>, otherwise: Denial) -> Result<Grant, Denial> {
        match (rule, self.mode) {
            (Some(rule), _) => Ok(Grant::Rule(rule.clone())),
            (None, Mode::Report) => Ok(Grant::Unlisted),
            (None, Mode::Enforce | Mode::Ask) => Err(otherwise),
        }
    }

    fn allow_buckets<'a>(&'a self, target: &'a Target) -> impl Iterator<Item = &'a Bucket> {
        self.allow
            .for_host(&target.host)
            .flat_map(|by_port| by_port.for_port(target.port))
    }

    fn deny_buckets<'a>(&'a self, target: &'a Target) -> impl Iterator<Item = &'a Bucket> {
        self.deny
            .for_host(&target.host)
            .flat_map(|by_port| by_port.for_port(target.port))
    }
}

/// The segments under which the rules that are at least as wide as `rule` are filed.
fn folded_path(rule: &Rule) -> Segments {
    let written = rule.path().map(|pattern| fold_segments(pattern.as_written()));
    written.unwrap_or_default()
}
