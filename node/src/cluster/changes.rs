//! Every way to make a revision. Each reads the newest, derives the next from it, and commits that only on top of it.

use std::time::Duration;

use covey_config::{Address, Config, Document, Kind, Report, Target, UnknownKind, render};
use covey_raft::{Entry, NoQuorum, Note, Revision, State, WriteError};
use tokio::task::block_in_place;
use tokio::time::{Instant, sleep};

use super::{Cluster, config_entries, records};
use crate::planted::planted;
use crate::snapshot::Snapshot;

/// How long a writer that names no revision goes on losing to others.
const CONTENTION_PATIENCE: Duration = Duration::from_secs(20);

#[derive(Debug, thiserror::Error)]
pub enum ChangeError {
    #[error("{0}; nothing was changed")]
    NoQuorum(NoQuorum),
    #[error("the cluster is at revision {current}, not {expected}; nothing was changed")]
    Outdated { expected: Revision, current: Revision },
    #[error("the leader was lost after the change was sent, so it may or may not take effect")]
    Unknown,
    #[error("the disk of the leader, {leader}, is full, and no other voter can take over; nothing was changed")]
    DiskFull { leader: String },
    #[error("{0}")]
    NotFound(String),
    /// It would lose something that the writer may not know of.
    #[error("{0}")]
    Conflict(String),
    #[error(transparent)]
    Invalid(#[from] Report),
    #[error(transparent)]
    TooOld(#[from] UnknownKind),
    #[error(
        "{kind} {id:?} has a hidden secret that is not in the current config; write the secret itself in its place"
    )]
    UnknownSecret { kind: Kind, id: String },
}

/// Who asks for a change, and on what terms.
#[derive(Clone)]
pub struct Order {
    pub author: String,
    /// An order takes effect only once for each.
    pub id: u128,
    /// Only on top of this revision.
    pub expected: Option<Revision>,
}

pub struct Committed {
    pub revision: Revision,
    pub changed: bool,
}

impl Order {
    pub fn by(author: String) -> Self {
        Self { author, id: rand::random(), expected: None }
    }
}

impl Cluster {
    /// Makes `config`, which is valid, the newest revision.
    pub async fn commit(&self, order: &Order, config: &Config) -> Result<Committed, ChangeError> {
        planted!("early-acknowledgement", {
            let replica = self.replica.clone();
            let base = self.replica.read().await.map_err(ChangeError::NoQuorum)?;
            let entries = records::with_config(&base, config)?;
            let revision = Revision(base.revision.0 + 1);
            let note = Note { id: order.id, author: order.author.clone(), ..Note::default() };
            tokio::spawn(async move { replica.write(&base, &entries, note).await });
            return Ok(Committed { revision, changed: true });
        });
        self.change(order, "apply", |base| records::with_config(base, config)).await
    }

    /// Puts or removes one entry, and leaves the others as they are by then. Also gives the warnings. `known` is any
    /// recent config, which spares parsing.
    pub async fn edit(
        &self,
        order: &Order,
        known: &Config,
        (kind, id): (Kind, &str),
        text: Option<&[u8]>,
    ) -> Result<(Committed, Report), ChangeError> {
        let mut warnings = Report::default();
        let next = |base: &State| {
            let entries = config_entries(&base.entries)?;
            if text.is_none() && entries.iter().all(|entry| (entry.kind, &*entry.id) != (kind, id)) {
                return Err(ChangeError::NotFound(format!("there is no {kind} named {id:?}")));
            }
            let document = Document::edited(&entries, known, (kind, id), text)?;
            warnings = document.warnings();
            records::with_config(base, &document.config)
        };
        Ok((self.change(order, if text.is_some() { "put" } else { "delete" }, next).await?, warnings))
    }

    /// Without a `revision`, to the last config that differs from the current one.
    pub async fn roll_back(&self, order: &Order, revision: Option<Revision>) -> Result<Committed, ChangeError> {
        let state = self.replica.read().await.map_err(ChangeError::NoQuorum)?;
        if let Some(revision) = state.written(order.id) {
            return Ok(Committed { revision, changed: true });
        }
        let (source, config) = block_in_place(|| earlier_config(&state, revision))?;
        // "The one before" means something else once anybody has written.
        let order =
            Order { expected: order.expected.or(revision.is_none().then_some(state.revision)), ..order.clone() };
        self.change(&order, &format!("rollback to {source}"), |base| records::with_config(base, &config)).await
    }

    /// Stops or resumes new requests to a target, on every node. `found` is what discovery adds to the upstream.
    pub async fn set_drained(
        &self,
        order: &Order,
        (upstream, found): (&str, &[Target]),
        address: &Address,
        is_drained: bool,
    ) -> Result<Committed, ChangeError> {
        let next = |base: &State| {
            let mut entries = config_entries(&base.entries)?;
            entries.retain(|entry| entry.kind == Kind::Upstream && *entry.id == *upstream);
            let config = Config::from_entries(entries, &Config::default())?.upstreams.pop();
            let targets = config
                .ok_or_else(|| ChangeError::NotFound(format!("there is no upstream named {upstream:?}")))?
                .with_targets(found)
                .targets;
            let entries = records::with_drain(base, upstream, address, is_drained);
            // A discovered target may have gone while it was drained.
            if targets.iter().all(|target| target.address != *address) && entries.len() >= base.entries.len() {
                let listed =
                    targets.iter().take(10).map(|target| target.address.to_string()).collect::<Vec<_>>().join(", ");
                return Err(ChangeError::NotFound(format!(
                    "upstream {upstream:?} has no target {address}; it has {listed}"
                )));
            }
            Ok(entries)
        };
        self.change(order, if is_drained { "drain" } else { "enable" }, next).await
    }

    /// In two revisions, so that every live node accepts the new key before any signs with it.
    pub async fn rotate_cookie_key(&self, order: &Order) -> Result<Committed, ChangeError> {
        let introduced = self.change(order, "add a cookie key", records::with_next_cookie_key).await?;
        self.rollout(introduced.revision).await;
        let order = Order { id: !order.id, expected: None, ..order.clone() };
        self.change(&order, "use the new cookie key", |base| Ok(records::with_next_cookie_key_in_use(base))).await
    }

    /// Only with `force` does it replace a config.
    pub async fn restore(&self, order: &Order, snapshot: &Snapshot, force: bool) -> Result<Committed, ChangeError> {
        let entries = snapshot.entries();
        block_in_place(|| {
            Ok::<_, ChangeError>(Document::parse("snapshot", render(&config_entries(&entries)?).as_bytes())?)
        })?;
        let next = |base: &State| match base.revision == Revision::NONE || force {
            true => Ok(entries.clone()),
            false => Err(ChangeError::Conflict(format!(
                "the cluster has a config already, revision {}; to replace it, give --force",
                base.revision
            ))),
        };
        self.change(order, &format!("restore revision {} of a snapshot", snapshot.revision), next).await
    }

    /// `next` gives the entries that are to follow a revision. It is asked again if another writer comes first.
    async fn change(
        &self,
        order: &Order,
        action: &str,
        mut next: impl FnMut(&State) -> Result<Vec<Entry>, ChangeError>,
    ) -> Result<Committed, ChangeError> {
        let deadline = Instant::now() + CONTENTION_PATIENCE;
        // Writers on one node take turns rather than race. One that has waited long goes ahead, to learn why.
        let _turn = tokio::time::timeout(CONTENTION_PATIENCE / 4, self.writing.lock()).await;
        loop {
            let base = self.replica.read().await.map_err(ChangeError::NoQuorum)?;
            if let Some(revision) = base.written(order.id) {
                return Ok(Committed { revision, changed: true });
            }
            if let Some(expected) = order.expected.filter(|&expected| expected != base.revision) {
                return Err(ChangeError::Outdated { expected, current: base.revision });
            }
            // A node that does not know every kind of entry would drop the others.
            config_entries(&base.entries)?;
            let time = jiff::Timestamp::now().as_second() as u64;
            let note = Note { id: order.id, author: order.author.clone(), action: action.into(), time };
            match self.replica.write(&base, &block_in_place(|| next(&base))?, note).await {
                Ok(revision) => return Ok(Committed { revision, changed: revision != base.revision }),
                Err(WriteError::Conflict { .. }) if Instant::now() < deadline => {
                    sleep(Duration::from_millis(rand::random_range(0..20))).await;
                }
                Err(WriteError::Conflict { current }) => {
                    return Err(ChangeError::Outdated { expected: base.revision, current });
                }
                Err(WriteError::NoQuorum(error)) => return Err(ChangeError::NoQuorum(error)),
                Err(WriteError::DiskFull { leader }) => return Err(ChangeError::DiskFull { leader }),
                Err(WriteError::Unknown) => return Err(ChangeError::Unknown),
            }
        }
    }
}

fn earlier_config(state: &State, wanted: Option<Revision>) -> Result<(Revision, Config), ChangeError> {
    let (current, mut oldest) = (config_entries(&state.entries)?, state.revision);
    for past in state.history() {
        let entries = config_entries(&past.after)?;
        if wanted.map_or(entries != current, |wanted| wanted == past.revision) {
            return Ok((past.revision, Config::from_entries(entries, &Config::default())?));
        }
        oldest = past.revision;
    }
    let what = wanted.map_or("earlier config".into(), |revision| format!("revision {revision}"));
    Err(ChangeError::NotFound(format!("the history has no {what}; it holds revisions {oldest} to {}", state.revision)))
}
