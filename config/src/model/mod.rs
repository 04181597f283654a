//! The typed model. Each block's type stands beside the function that reads it.

mod address;
mod agent;
mod auth;
mod balancing;
mod connection;
mod cors;
mod discovery;
mod filter;
mod headers;
mod health;
mod kong_route;
mod limits;
mod listener;
mod matches;
mod observability;
mod policies;
mod rate_limit;
mod retry;
mod route;
mod routing;
mod static_files;
mod system;
mod tls;
mod upstream;

use std::sync::Arc;

use foldhash::HashMap;

pub use address::Address;
pub(crate) use address::address as target_address;
pub use agent::*;
pub use auth::*;
pub use balancing::*;
pub use connection::*;
pub use cors::*;
pub use discovery::*;
pub use filter::*;
pub use headers::*;
pub use health::*;
pub use kong_route::*;
pub use limits::*;
pub use listener::*;
pub(crate) use matches::path as plain_path;
pub use matches::*;
pub use observability::*;
pub use policies::*;
pub use rate_limit::*;
pub use retry::*;
pub use route::*;
pub use routing::*;
pub use static_files::*;
pub use system::*;
pub use tls::*;
pub use upstream::*;

use crate::document::parse_entry;
use crate::entry::{Entry, Kind};
use crate::problem::Report;
use crate::reader::Block;

/// One whole configuration.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Config {
    pub system: Arc<System>,
    pub limits: Arc<Limits>,
    pub observability: Arc<Observability>,
    pub routing: Arc<Routing>,
    pub agents: Vec<Arc<Agent>>,
    pub filters: Vec<Arc<Filter>>,
    pub listeners: Vec<Arc<Listener>>,
    /// In file order.
    pub routes: Vec<Arc<Route>>,
    pub upstreams: Vec<Arc<Upstream>>,
    entries: Vec<Entry>,
    /// What each of `entries` parsed to.
    items: Vec<Item>,
}

impl Config {
    /// Builds the config that a cluster stored. An entry whose text is the same in `previous` is not parsed again,
    /// and its part of the model is shared, so [`Arc::ptr_eq`] tells what changed.
    pub fn from_entries(entries: Vec<Entry>, previous: &Self) -> Result<Self, Report> {
        let mut parser = previous.reparser();
        let items = entries.iter().map(|entry| parser.item(entry)).collect::<Result<Vec<_>, _>>()?;
        Ok(Self::assemble(entries.into_iter().zip(items)))
    }

    /// The config as it is stored.
    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    pub(crate) fn reparser(&self) -> Reparser<'_> {
        Reparser { previous: self, next: 0, positions: None }
    }

    pub(crate) fn assemble(items: impl Iterator<Item = (Entry, Item)>) -> Self {
        let mut config = Self::default();
        for (entry, item) in items {
            match item.clone() {
                Item::System(system) => config.system = system,
                Item::Limits(limits) => config.limits = limits,
                Item::Observability(observability) => config.observability = observability,
                Item::Routing(routing) => config.routing = routing,
                Item::Agent(agent) => config.agents.push(agent),
                Item::Filter(filter) => config.filters.push(filter),
                Item::Listener(listener) => config.listeners.push(listener),
                Item::Route(route) => config.routes.push(route),
                Item::Upstream(upstream) => config.upstreams.push(upstream),
            }
            config.entries.push(entry);
            config.items.push(item);
        }
        config
    }
}

/// Parses stored entries, except those that an earlier config has.
pub(crate) struct Reparser<'a> {
    previous: &'a Config,
    /// Just after the last entry that was found.
    next: usize,
    positions: Option<HashMap<(Kind, &'a str), usize>>,
}

impl Reparser<'_> {
    pub fn item(&mut self, entry: &Entry) -> Result<Item, Report> {
        let Some(at) = self.find(entry) else { return parse_entry(entry) };
        self.next = at + 1;
        Ok(self.previous.items[at].clone())
    }

    fn find(&mut self, entry: &Entry) -> Option<usize> {
        let previous = self.previous;
        let is_same = |&at: &usize| previous.entries.get(at).is_some_and(|old| old.is_same(entry));
        // Most entries follow the one that they followed before, or one that is gone, which spares the index.
        (self.next..self.next + 2).find(is_same).or_else(|| {
            let keys = previous.entries.iter().map(|old| (old.kind, &*old.id));
            let positions = self.positions.get_or_insert_with(|| keys.zip(0..).collect());
            positions.get(&(entry.kind, &*entry.id)).copied().filter(is_same)
        })
    }
}

/// What one entry parses to.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Item {
    System(Arc<System>),
    Limits(Arc<Limits>),
    Observability(Arc<Observability>),
    Routing(Arc<Routing>),
    Agent(Arc<Agent>),
    Filter(Arc<Filter>),
    Listener(Arc<Listener>),
    Route(Arc<Route>),
    Upstream(Arc<Upstream>),
}

impl Item {
    /// Returns nothing only after reporting why.
    pub fn read(kind: Kind, id: Arc<str>, block: &mut Block<'_>) -> Option<Self> {
        Some(match kind {
            Kind::System => Self::System(System::read(block).into()),
            Kind::Limits => Self::Limits(Limits::read(block).into()),
            Kind::Observability => Self::Observability(Observability::read(block).into()),
            Kind::Routing => Self::Routing(Routing::read(block).into()),
            Kind::Agent => Self::Agent(Agent::read(id, block)?.into()),
            Kind::Filter => Self::Filter(Filter::read(id, block)?.into()),
            Kind::Listener => Self::Listener(Listener::read(id, block)?.into()),
            Kind::Route => Self::Route(Route::read(id, block)?.into()),
            Kind::Upstream => Self::Upstream(Upstream::read(id, block).into()),
        })
    }
}
