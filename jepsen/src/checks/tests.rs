//! A history that keeps every promise, and one small change to it for each way to break one.

use std::time::Duration;

use super::*;
use crate::faults::Fault;
use crate::history::*;

fn span(from: f64, to: f64) -> Span {
    Span { from, to }
}

fn version(revision: u64) -> Version {
    Version { revision, value: 10 * revision }
}

fn write(at: f64, value: u64, if_revision: Option<u64>, outcome: Outcome) -> Operation {
    Operation { node: 0, span: span(at, at + 0.5), call: Call::Write { value, if_revision }, outcome }
}

fn read(at: f64, revision: u64) -> Operation {
    Operation { call: Call::Read, ..write(at, 0, None, Outcome::Done(version(revision))) }
}

fn request(at: f64, path: Route, value: u64) -> Request {
    let answer = Ok(Answer { status: 200, backend: Some(0), values: [Some(value); 2] });
    Request { node: 0, span: span(at, at + 0.1), path, answer }
}

fn survey(at: f64) -> Survey {
    let all = vec![0, 1, 2];
    let view = |node| View {
        node,
        cluster: Some("c".into()),
        leader: Some(0),
        voters: all.clone(),
        counted: all.clone(),
        revision: 3,
        ..View::default()
    };
    Survey { span: span(at, at + 0.1), members: all.clone(), views: (0..3).map(view).collect() }
}

fn sound() -> History {
    let mut history = History::default();
    history.settings.nodes = 3;
    history.operations = vec![
        write(1.0, 10, None, Outcome::Done(version(1))),
        write(2.0, 20, Some(1), Outcome::Unknown),
        read(3.0, 1),
        read(4.0, 2),
        write(5.0, 77, Some(1), Outcome::Outdated),
        write(6.0, 30, Some(2), Outcome::Done(version(3))),
        write(7.0, 88, None, Outcome::Unknown),
        write(8.0, 99, None, Outcome::Refused),
        read(9.0, 3),
    ];
    history.commits = (1..=3).map(|revision| Commit { node: 0, version: version(revision) }).collect();
    history.requests = vec![request(3.0, Route::Plain, 10), request(5.0, Route::Sticky(Some(0)), 20)];
    let effect = Effect { evidence: Some("seen".into()), minority: vec![2], ..Effect::default() };
    history.injections = vec![Injection { fault: Fault::Majority, span: span(5.0, 9.0), effect }];
    history.surveys = vec![survey(11.0), survey(31.0), survey(41.0)];
    (history.calms, history.quiet, history.length) = (vec![span(10.0, 30.0)], Some(span(40.0, 42.0)), 42.0);
    history.occupancy = vec![(6.0, 40), (20.0, 22)];
    history
}

fn broken(change: impl FnOnce(&mut History)) -> Vec<Promise> {
    let mut history = sound();
    change(&mut history);
    all(&history).iter().filter(|verdict| !verdict.breaches.is_empty()).map(|verdict| verdict.promise).collect()
}

fn answer(history: &mut History, request: usize) -> &mut Answer {
    history.requests[request].answer.as_mut().unwrap()
}

#[test]
fn a_sound_history_passes_with_writes_of_unknown_outcome_that_landed_late_or_never() {
    assert_eq!(broken(|_| {}), []);
}

#[test]
fn stale_reads_and_wrong_conditions_are_not_linearizable() {
    assert_eq!(broken(|h| h.operations.push(read(9.8, 2))), [Promise::Linearizable]);
    assert_eq!(broken(|h| h.operations.push(write(9.8, 55, Some(3), Outcome::Outdated))), [Promise::Linearizable]);
    assert_eq!(
        broken(|h| h.operations[5].call = Call::Write { value: 30, if_revision: Some(1) }),
        [Promise::Linearizable]
    );
}

#[test]
fn a_checker_that_runs_out_of_time_is_no_pass() {
    // Any order of these will do, and the checker must try them all before it can rule out the last read.
    let mut history = sound();
    history.operations.extend([read(9.0, 3); 60].into_iter().chain([read(9.0, 7)]));
    let verdict = register::linearizable_within(&history, &Ledger::of(&history), Duration::from_millis(20));
    assert!(verdict.breaches[0].contains("ran out of time"));
}

#[test]
fn a_write_must_be_what_its_writer_was_told() {
    assert_eq!(broken(|h| _ = h.commits.pop()), [Promise::Durable]);
    assert_eq!(
        broken(|h| h.commits.push(Commit { node: 1, version: Version { revision: 4, value: 99 } })),
        [Promise::Durable]
    );
    assert_eq!(
        broken(|h| h.commits.push(Commit { node: 1, version: Version { revision: 3, value: 5 } })),
        [Promise::Durable]
    );
    assert_eq!(broken(|h| h.operations[5].node = 2), [Promise::Durable]);
    assert_eq!(broken(|h| h.surveys[2].views.iter_mut().for_each(|view| view.revision = 2)), [Promise::Durable]);
}

#[test]
fn a_response_is_from_one_committed_revision_and_only_a_wiped_node_goes_back() {
    assert_eq!(broken(|h| answer(h, 0).values[1] = Some(20)), [Promise::WholeRevisions]);
    assert_eq!(broken(|h| h.requests.push(request(9.0, Route::Plain, 88))), [Promise::WholeRevisions]);
    for (is_wiped, expected) in [(false, &[Promise::WholeRevisions][..]), (true, &[])] {
        let restart = |h: &mut History| {
            h.outages.push(Outage { node: 0, span: span(6.0, 7.0), is_wiped });
            h.requests.push(request(9.0, Route::Plain, 10));
        };
        assert_eq!(broken(restart), expected);
    }
}

#[test]
fn only_an_outage_excuses_a_failure_and_only_a_broken_backend_a_move() {
    let fail = |h: &mut History| answer(h, 0).status = 502;
    let stray = |h: &mut History| answer(h, 1).backend = Some(1);
    assert_eq!((broken(fail), broken(stray)), (vec![Promise::Available], vec![Promise::Sticky]));
    let excused = |h: &mut History| {
        let _ = (fail(h), stray(h));
        h.outages.push(Outage { node: 0, span: span(3.05, 4.0), is_wiped: false });
        h.injections[0].effect.backend = Some(0);
    };
    assert_eq!(broken(excused), []);
    let cut_elsewhere = |h: &mut History| {
        excused(h);
        h.injections[0].effect.cut_from = Some(1);
    };
    assert_eq!(broken(cut_elsewhere), [Promise::Sticky]);
}

#[test]
fn the_nodes_must_agree_in_time_on_one_cluster_and_come_to_rest() {
    assert_eq!(broken(|h| h.surveys[0].views[1].cluster = Some("d".into())), [Promise::OneCluster]);
    assert_eq!(broken(|h| h.surveys[0].views[1].revision = 2), [Promise::Recovers]);
    assert_eq!(broken(|h| h.surveys[0].views[1].unhealthy_targets = 1), [Promise::Recovers]);
    assert_eq!(broken(|h| h.surveys[2].views[1].in_flight = 1), [Promise::Recovers]);
}

#[test]
fn overshoot_beyond_the_bounds_and_any_crash_are_breaches() {
    assert_eq!(broken(|h| h.occupancy[0].1 += 1), [Promise::WithinLimits]);
    assert_eq!(broken(|h| h.occupancy[1].1 += 1), [Promise::WithinLimits]);
    assert_eq!(broken(|h| h.requests.extend(vec![request(20.0, Route::Limited, 0); 100])), [Promise::WithinLimits]);
    assert_eq!(broken(|h| h.crashes.push("panicked".into())), [Promise::WithinLimits]);
}

#[test]
fn a_run_fails_if_a_fault_had_no_effect_or_too_little_succeeded() {
    assert_eq!(broken(|h| h.injections[0].effect.evidence = None), [Promise::Meaningful]);
    assert_eq!(broken(|h| h.settings.workloads.push(Workload::Config)), [Promise::Meaningful]);
    assert_eq!(broken(|h| h.aborted = Some("interrupted".into())), [Promise::Meaningful]);
}
