//! Faults of one backend. Two are left, so every node can still serve.

use std::sync::atomic::Ordering::SeqCst;

use anyhow::Result;
use rand::Rng;

use super::{Fault, Trial, dropped};
use crate::history::{Effect, Span};
use crate::lab::backends::{BACKENDS, address};
use crate::lab::network::Rule;

const TABLE: &str = "backends";

pub(super) async fn inject(mut trial: Trial<'_>, fault: Fault) -> Result<(Span, Effect)> {
    let (lab, position) = (trial.lab, trial.dice.random_range(0..BACKENDS));
    let (backend, from) = (&lab.backends[position], lab.recorder.now());
    let mut effect = Effect { what: format!("backend {position}"), backend: Some(position), ..Effect::default() };
    match fault {
        Fault::BackendRefuses => {
            backend.refuse();
            trial.hold().await;
            effect.evidence =
                tokio::net::TcpStream::connect(address(position)).await.err().map(|error| error.to_string());
            backend.listen().await;
        }
        Fault::BackendHangs => {
            backend.hangs.store(true, SeqCst);
            trial.hold().await;
            backend.hangs.store(false, SeqCst);
            let hung = backend.hung_requests.swap(0, SeqCst);
            effect.evidence = (hung > 0).then(|| format!("{hung} requests hung"));
        }
        _ => {
            let node = trial.victims()[0];
            let rules = [Rule {
                node,
                packets: format!("ip saddr {} tcp sport {}", address(position).ip(), address(position).port()),
            }];
            lab.network.cut(TABLE, &rules).await?;
            trial.hold().await;
            (effect.evidence, effect.cut_from) = (dropped(lab.network.dropped(TABLE, &rules).await?), Some(node));
            effect.what += &format!(" from n{node}");
            lab.network.heal(TABLE, &rules).await?;
        }
    }
    Ok((lab.recorder.since(from), effect))
}
