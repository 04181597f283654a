//! Gossip between real sockets on loopback.
#![allow(clippy::unwrap_used)]

use std::net::SocketAddr;

use covey_gossip::{Gossip, SeedState, Settings};
use covey_testkit::{eventually, free_address};
use rand::distr::{Alphanumeric, SampleString};

async fn start(id: &str, generation: u64, address: SocketAddr, key: u8, seed: impl ToString) -> Gossip {
    let seeds = vec![seed.to_string().parse().unwrap()];
    let values = vec![("born".into(), generation.to_string())];
    let id = id.into();
    let settings = Settings { id, generation, listen: address, advertised: address, secret: [key; 32], seeds, values };
    Gossip::start(settings).await.unwrap()
}

async fn sees(node: &Gossip, expected: &[&str]) {
    let ids = || node.peers().borrow().iter().map(|peer| peer.id.clone()).collect::<Vec<_>>();
    eventually(&format!("the peers are {expected:?}"), async || (ids() == expected).then_some(())).await;
}

#[tokio::test]
async fn nodes_meet_through_a_named_seed_that_starts_last_and_notice_its_death() {
    let seed = free_address();
    let name = format!("localhost:{}", seed.port());
    let a = start("a", 1, free_address(), 1, &name).await;
    let b = start("b", 1, free_address(), 1, &name).await;
    eventually("the seed is silent", async || (a.seeds()[0].state == SeedState::Silent(vec![seed])).then_some(()))
        .await;

    let c = start("c", 1, seed, 1, &name).await;
    sees(&a, &["b", "c"]).await;
    sees(&c, &["a", "b"]).await;
    assert_eq!((&a.seeds()[0].state, &c.seeds()[0].state), (&SeedState::Heard, &SeedState::Heard));

    drop(c);
    sees(&b, &["a"]).await;
}

#[tokio::test]
async fn a_restarted_node_counts_once() {
    let hub = free_address();
    let a = start("a", 1, hub, 1, hub).await;
    let _old = start("b", 1, free_address(), 1, hub).await;
    sees(&a, &["b"]).await;
    let _new = start("b", 2, free_address(), 1, hub).await;
    let born = || a.peers().borrow().iter().filter_map(|peer| peer.values.get("born").cloned()).collect::<Vec<_>>();
    eventually("only the new generation shows", async || (born() == ["2"]).then_some(())).await;
}

#[tokio::test]
async fn state_that_fills_several_datagrams_arrives_whole() {
    let hub = free_address();
    let a = start("a", 1, hub, 1, hub).await;
    let values: Vec<_> =
        (0..2000).map(|key| (key.to_string(), Alphanumeric.sample_string(&mut rand::rng(), 100))).collect();
    for (key, value) in &values {
        a.publish(key, value).await;
    }
    let b = start("b", 1, free_address(), 1, hub).await;
    let arrived =
        || b.peers().borrow().iter().any(|a| values.iter().all(|(key, value)| a.values.get(key) == Some(value)));
    eventually("every value has arrived", async || arrived().then_some(())).await;
    assert_eq!(b.dropped_packets(), 0);
}

#[tokio::test]
async fn garbage_and_other_keys_are_dropped_and_gossip_goes_on() {
    let hub = free_address();
    let a = start("a", 1, hub, 1, hub).await;
    let socket = tokio::net::UdpSocket::bind("127.0.0.1:0").await.unwrap();
    for length in [0, 1, 25, 59, 1232, 1233, 65_507] {
        socket.send_to(&vec![1; length], hub).await.unwrap();
    }
    eventually("all are counted", async || (a.dropped_packets() == 7).then_some(())).await;

    let stranger = start("stranger", 1, free_address(), 2, hub).await;
    let _b = start("b", 1, free_address(), 1, hub).await;
    eventually("the stranger has tried thrice", async || (a.dropped_packets() >= 10).then_some(())).await;
    sees(&a, &["b"]).await;
    assert!(stranger.peers().borrow().is_empty());
}
