//! One agent, and what is said to it about one request.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use covey_balance::{Cause, Circuit};
use covey_config::AgentEvent;
use covey_tls::TlsError;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};

use crate::pool::{Connection, Pool};
use crate::{Completion, Event, Request, Verdict};

/// How many completions may wait for each call that the agent takes at once.
const BACKLOG_PER_CALL: usize = 20;
const COMPLETION_PATIENCE: Duration = Duration::from_secs(5);

pub struct Agent {
    pub config: Arc<covey_config::Agent>,
    pool: Arc<Pool>,
    circuit: Circuit,
    born: Instant,
    backlog: Arc<Semaphore>,
    lost_completions: AtomicU64,
}

/// All events of one request, under an id that no client has a say in.
pub struct Dialogue {
    agent: Arc<Agent>,
    id: String,
    request: Arc<Request>,
    /// How many connections had been opened when the agent last answered this request's headers. Absent until they are
    /// sent, and 0 until they are answered.
    introduced: Option<u64>,
}

#[derive(Debug, thiserror::Error)]
pub enum CallError {
    #[error("its circuit breaker is open")]
    CircuitOpen,
    #[error("it has max-concurrent-calls already")]
    Overloaded,
    #[error("it does not answer in time")]
    Timeout,
    /// It cannot be reached, has hung up, or has broken the protocol.
    #[error(transparent)]
    Failed(io::Error),
}

impl Agent {
    /// It connects when it is first asked. Reads files, and so blocks.
    pub fn new(config: Arc<covey_config::Agent>, node: &str) -> Result<Self, TlsError> {
        Ok(Self {
            pool: Pool::new(config.clone(), node)?.into(),
            circuit: Circuit::new(config.circuit_breaker.clone()),
            born: Instant::now(),
            backlog: Semaphore::new(BACKLOG_PER_CALL * config.max_concurrent_calls).into(),
            lost_completions: 0.into(),
            config,
        })
    }

    pub fn calls_in_flight(&self) -> usize {
        self.pool.in_use()
    }

    pub fn is_circuit_open(&self) -> bool {
        !self.circuit.is_closed(self.born.elapsed())
    }

    pub fn lost_completions(&self) -> u64 {
        self.lost_completions.load(Relaxed)
    }
}

impl Dialogue {
    pub fn new(agent: Arc<Agent>, id: u128, request: Arc<Request>) -> Self {
        Self { agent, id: format!("{id:032x}"), request, introduced: None }
    }

    /// `patience` includes the wait for a turn. May be cancelled.
    pub async fn ask(&mut self, event: &Event, patience: Duration) -> Result<Verdict, CallError> {
        let (agent, asked) = (self.agent.clone(), Instant::now());
        let passage = agent.circuit.enter(asked - agent.born).ok_or(CallError::CircuitOpen)?;
        let place =
            timeout_at(asked + patience, agent.pool.place()).await.ok().flatten().ok_or(CallError::Overloaded)?;
        // A call that spent most of its time in our own queue says nothing against the agent.
        let had_its_time = asked.elapsed() < patience / 2;
        let (result, evidence) = match timeout_at(asked + patience, self.call(event, place.into())).await {
            Ok(Ok(verdict)) => (Ok(verdict), Ok(())),
            Ok(Err(error)) => (Err(CallError::Failed(error)), Err(Cause::Broken)),
            Err(_) if had_its_time => (Err(CallError::Timeout), Err(Cause::Timeout)),
            Err(_) => return Err(CallError::Overloaded),
        };
        // Agents answer a completion whatever state they are in, and that must not close the breaker.
        if !matches!(event, Event::Complete(_)) || agent.config.events == [AgentEvent::RequestComplete] {
            passage.report(evidence, agent.born.elapsed());
        }
        result
    }

    /// Tells the agent in the background. Agents keep each request until they hear this, so it is sent to any that has
    /// heard of the request.
    pub fn complete(mut self, completion: Completion) {
        if self.introduced.is_none() && !self.agent.config.events.contains(&AgentEvent::RequestComplete) {
            return;
        }
        let Ok(waiting) = self.agent.backlog.clone().try_acquire_owned() else {
            self.agent.lost_completions.fetch_add(1, Relaxed);
            return;
        };
        tokio::spawn(async move {
            if let Err(error) = self.ask(&Event::Complete(completion), COMPLETION_PATIENCE).await {
                tracing::debug!(agent = &*self.agent.config.id, %error, "an agent was not told that a request is complete");
                self.agent.lost_completions.fetch_add(1, Relaxed);
            }
            drop(waiting);
        });
    }

    async fn call(&mut self, event: &Event, place: Arc<OwnedSemaphorePermit>) -> io::Result<Verdict> {
        let (pool, mut may_retry) = (self.agent.pool.clone(), true);
        loop {
            let mut connection = pool.connection(&place).await?;
            match self.call_on(&mut connection, event).await {
                Ok(verdict) => {
                    pool.put_back(connection);
                    return Ok(verdict);
                }
                // An idle connection may have died unnoticed. A breach of the protocol would only be repeated.
                Err(error) if connection.is_reused && may_retry && error.kind() != io::ErrorKind::InvalidData => {
                    pool.drop_idle()
                }
                Err(error) => return Err(error),
            }
            may_retry = false;
        }
    }

    /// Agents allow any event of a request that they do not know, and a newer connection may lead to a restarted one.
    /// So there the request's headers go first.
    async fn call_on(&mut self, connection: &mut Connection, event: &Event) -> io::Result<Verdict> {
        let is_known = match event {
            Event::RequestHeaders => false,
            Event::Complete(_) => self.introduced.is_some(),
            _ => self.introduced.is_some_and(|opened| connection.serial <= opened),
        };
        if !is_known {
            let opened = self.agent.pool.opened();
            self.introduced.get_or_insert(0);
            let verdict = connection.call(&self.id, &self.request, &Event::RequestHeaders).await?;
            self.introduced = Some(opened);
            if matches!(event, Event::RequestHeaders) {
                return Ok(verdict);
            }
        }
        connection.call(&self.id, &self.request, event).await
    }
}
