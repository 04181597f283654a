//! Replicas in one process, over real sockets and real disks.
#![allow(clippy::unwrap_used)]

use std::net::SocketAddr;
use std::time::Duration;

use covey_raft::*;
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio::time::{Instant, sleep};

/// Stands in for gossip: every running node sees every other.
struct Cluster {
    directory: TempDir,
    nodes: Vec<Option<(Replica, SocketAddr)>>,
}

impl Cluster {
    async fn of_three() -> Self {
        let mut cluster = Self { directory: TempDir::new().unwrap(), nodes: vec![None; 8] };
        for index in 0..3 {
            cluster.start(index).await;
        }
        cluster.until("all three know a leader", |c| (0..3).all(|index| c.node(index).leader().is_some())).await;
        cluster
    }

    /// On a new port each time.
    async fn start(&mut self, index: usize) {
        let path = self.directory.path().join(index.to_string());
        let deadline = Instant::now() + Duration::from_secs(30);
        // The tasks of a replica that was shut down let go of its store a moment later.
        let store = loop {
            match Store::open(&path, &format!("n{index}")) {
                Err(OpenError::InUse { .. }) if Instant::now() < deadline => sleep(Duration::from_millis(20)).await,
                other => break other.unwrap(),
            }
        };
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let advertised = listener.local_addr().unwrap();
        let network = Some(Network { listener, advertised, secret: [1; 32] });
        let settings =
            Settings { network, bootstrap_expect: Some(3), snapshot_every: 8, replace_after: Duration::from_secs(60) };
        self.nodes[index] = Some((Replica::start(store, settings).await.unwrap(), advertised));
    }

    async fn stop(&mut self, index: usize) {
        self.nodes[index].take().unwrap().0.shutdown().await;
    }

    fn node(&self, index: usize) -> &Replica {
        &self.nodes[index].as_ref().unwrap().0
    }

    /// The leader's index, then those of the other two.
    fn roles(&self) -> [usize; 3] {
        let leader = (0..3).find(|&index| self.node(index).report().leading).unwrap();
        [leader, (leader + 1) % 3, (leader + 2) % 3]
    }

    async fn until(&self, what: &str, holds: impl Fn(&Self) -> bool) {
        let deadline = Instant::now() + Duration::from_secs(30);
        loop {
            let sight = |(node, address): &(Replica, SocketAddr)| {
                let name = node.identity().name.clone();
                Sighting { id: node.id(), name, address: *address, cluster: node.cluster(), bootstrap_expect: Some(3) }
            };
            for (me, _) in self.nodes.iter().flatten() {
                let nodes = self.nodes.iter().flatten().map(sight).filter(|node| node.id != me.id()).collect();
                me.observe(Surroundings { nodes, all_seeds_heard: true });
            }
            if holds(self) {
                return;
            }
            assert!(Instant::now() < deadline, "timed out until {what}");
            sleep(Duration::from_millis(20)).await;
        }
    }
}

fn entries(text: &str) -> Vec<Entry> {
    vec![Entry { kind: "note".into(), id: "n".into(), text: text.into() }]
}

fn note() -> Note {
    Note { id: rand::random(), ..Note::default() }
}

async fn write(node: &Replica, text: &str) -> Revision {
    node.write(&node.read().await.unwrap(), &entries(text), note()).await.unwrap()
}

#[tokio::test]
async fn a_read_on_any_node_sees_the_write_just_made_on_any_other() {
    let cluster = Cluster::of_three().await;
    for turn in 0..27 {
        let revision = write(cluster.node(turn % 3), &turn.to_string()).await;
        let state = cluster.node(turn / 3 % 3).read().await.unwrap();
        assert_eq!((state.revision, &state.entries), (revision, &entries(&turn.to_string())));
    }
}

#[tokio::test]
async fn of_three_writes_on_one_base_exactly_one_lands() {
    let cluster = Cluster::of_three().await;
    let base = cluster.node(0).read().await.unwrap();
    let texts = ["a", "b", "c"].map(entries);
    let results =
        futures_util::future::join_all((0..3).map(|index| cluster.node(index).write(&base, &texts[index], note())))
            .await;
    let winner = results.iter().position(Result::is_ok).unwrap();
    assert_eq!(results.iter().filter(|r| matches!(r, Err(WriteError::Conflict { current: Revision(1) }))).count(), 2);
    assert_eq!(cluster.node(1).read().await.unwrap().entries, texts[winner]);
}

#[tokio::test]
async fn the_log_is_compacted_and_a_node_left_behind_catches_up_by_snapshot() {
    let mut cluster = Cluster::of_three().await;
    let [leader, laggard, _] = cluster.roles();
    let laggard_had = cluster.node(laggard).log_range().end;
    cluster.stop(laggard).await;
    for turn in 0..40 {
        write(cluster.node(leader), &format!("{turn}{}", "x".repeat(100_000))).await;
    }
    cluster.until("the log is short", |c| c.node(leader).log_range().count() < 20).await;
    assert!(cluster.node(leader).log_range().start > laggard_had);

    cluster.start(laggard).await;
    cluster.until("the laggard has caught up", |c| c.node(laggard).state() == c.node(leader).state()).await;

    // Alone, each rebuilds the same state from its own snapshot and log.
    let expected = cluster.node(leader).state();
    for index in 0..3 {
        cluster.stop(index).await;
    }
    for index in [leader, laggard] {
        cluster.start(index).await;
        assert_eq!(cluster.node(index).state(), expected);
        cluster.stop(index).await;
    }
}

/// One that took itself to be alone would use the whole of every limit.
#[tokio::test]
async fn a_node_knows_its_members_as_soon_as_it_has_restarted() {
    let mut cluster = Cluster::of_three().await;
    cluster.node(0).read().await.unwrap();
    cluster.stop(0).await;
    cluster.start(0).await;
    assert_eq!(cluster.node(0).members().len(), 3);
}

#[tokio::test]
async fn a_node_alone_refuses_reads_and_does_not_raise_its_term() {
    let mut cluster = Cluster::of_three().await;
    let [leader, follower, other] = cluster.roles();
    write(cluster.node(follower), "a").await;
    cluster.stop(leader).await;
    cluster.stop(other).await;
    let alone = cluster.node(follower);
    let term = alone.report().term;

    // The read waits through several election timeouts, in each of which only pre-vote holds the term down.
    let refusal = alone.read().await.unwrap_err().to_string();
    assert_eq!(refusal, "no quorum: 2 of the 3 voters (n0, n1, n2) must be up and in touch");
    assert_eq!((alone.report().term, alone.leader()), (term, None));
}

#[tokio::test]
async fn a_leader_cut_off_acknowledges_nothing() {
    let mut cluster = Cluster::of_three().await;
    let [leader, one, other] = cluster.roles();
    let base = cluster.node(leader).read().await.unwrap();
    cluster.stop(one).await;
    cluster.stop(other).await;
    let (node, text) = (cluster.node(leader), entries("a"));
    let (read, write) = tokio::join!(node.read(), node.write(&base, &text, note()));
    assert!(read.is_err() && matches!(write, Err(WriteError::Unknown | WriteError::NoQuorum(_))), "{write:?}");
    assert_eq!((node.leader(), node.state().revision), (None, Revision::NONE));
}

#[tokio::test]
async fn later_nodes_join_and_at_most_five_vote() {
    let mut cluster = Cluster::of_three().await;
    let revision = write(cluster.node(0), "a").await;
    for index in 3..7 {
        cluster.start(index).await;
    }
    let voters = |c: &Cluster| c.node(0).members().iter().filter(|member| member.voter).count();
    cluster.until("all have the state", |c| (0..7).all(|index| c.node(index).state().revision == revision)).await;
    cluster.until("five vote", |c| voters(c) == 5).await;
    let members = cluster.node(0).members();
    let learner = members.iter().position(|member| !member.voter).unwrap();
    write(cluster.node(learner), "through a learner").await;
    assert_eq!((members.len(), voters(&cluster)), (7, 5));
}

#[tokio::test]
async fn a_cluster_comes_back_on_other_addresses() {
    let mut cluster = Cluster::of_three().await;
    write(cluster.node(0), "a").await;
    for index in 0..3 {
        cluster.stop(index).await;
    }
    for index in 0..3 {
        cluster.start(index).await;
    }
    cluster.until("there is a leader", |c| c.node(0).leader().is_some()).await;
    assert_eq!(write(cluster.node(0), "b").await, Revision(2));
}

#[tokio::test]
async fn a_request_meant_for_another_node_or_cluster_is_refused() {
    let (ours, theirs) = tokio::join!(Cluster::of_three(), Cluster::of_three());
    let (stranger, address) = theirs.nodes[0].clone().unwrap();
    for (id, expected) in [(ours.node(1).id(), "belongs to another node"), (stranger.id(), "not part of this cluster")]
    {
        let nodes = vec![Sighting { id, name: "x".into(), address, cluster: None, bootstrap_expect: None }];
        let asker = ours.node(0);
        // A heartbeat from the real node would put its address right again, so ask until the wrong one is used.
        let refusal = loop {
            asker.observe(Surroundings { nodes: nodes.clone(), all_seeds_heard: true });
            if let Err(error) = asker.report_of(id, Revision::NONE, Duration::from_secs(10)).await {
                break error.to_string();
            }
        };
        assert!(refusal.contains(expected), "{refusal}");
    }
}
