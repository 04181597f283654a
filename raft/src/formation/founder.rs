//! Keeps a node's promises and its charter on disk.

use std::io;

use bincode::{Decode, Encode};
use tokio::sync::{Mutex, watch};

use super::paxos::{Acceptor, Answer, Ask, Charter};
use crate::store::{FORMATION, Store};

#[derive(Clone, Debug, Encode, Decode)]
pub(crate) enum Formation {
    Undecided(Acceptor),
    Decided(Charter),
}

pub(crate) struct Founder {
    store: Store,
    formation: Mutex<Formation>,
    charter: watch::Sender<Option<Charter>>,
}

impl Founder {
    pub async fn load(store: Store) -> io::Result<Self> {
        let formation = store.get(FORMATION).await?.unwrap_or(Formation::Undecided(Acceptor::default()));
        let charter = match &formation {
            Formation::Decided(charter) => Some(charter.clone()),
            Formation::Undecided(_) => None,
        };
        Ok(Self { store, formation: Mutex::new(formation), charter: watch::Sender::new(charter) })
    }

    pub fn subscribe(&self) -> watch::Receiver<Option<Charter>> {
        self.charter.subscribe()
    }

    /// The answer is on disk before anyone hears it.
    pub async fn answer(&self, ask: Ask) -> io::Result<Answer> {
        let mut formation = self.formation.lock().await;
        let answer = match &mut *formation {
            Formation::Decided(charter) => return Ok(Answer::Decided(charter.clone())),
            Formation::Undecided(acceptor) => acceptor.answer(ask),
        };
        self.store.put(FORMATION, formation.clone()).await?;
        Ok(answer)
    }

    /// Does nothing on a node that has a charter.
    pub async fn adopt(&self, charter: Charter) -> io::Result<()> {
        let mut formation = self.formation.lock().await;
        if let Formation::Undecided(_) = *formation {
            self.store.put(FORMATION, Formation::Decided(charter.clone())).await?;
            *formation = Formation::Decided(charter.clone());
            self.charter.send_replace(Some(charter));
        }
        Ok(())
    }
}
