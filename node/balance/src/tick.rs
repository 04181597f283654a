//! What a balancer hears from the other nodes, and what it tells them.

use crate::balancer::Balancer;
use crate::report::{Entry, Fact, Peers};
use crate::{Time, lock};

impl Balancer {
    /// Gives each newly capped target its first share.
    pub fn prime(&self, peers: &Peers) {
        for (target, config) in self.targets.iter().zip(&self.config.targets) {
            match config.max_requests {
                Some(_) if target.cap.has_share() => {}
                Some(most) => _ = target.cap.tick(most, target.load.here(), target.subject, peers),
                None => target.cap.forget(),
            }
        }
    }

    /// Takes in the others' counts. They lose their worth by the millisecond, so they do not wait for the next tick.
    pub fn hear(&self, peers: &Peers) {
        let lasting = |(_, fact): &(usize, Fact)| match fact {
            Fact::Load { lasting_tenths, .. } => *lasting_tenths,
            _ => 0,
        };
        for target in self.targets.iter().filter(|_| self.goes_by_load()) {
            target.load.set_elsewhere(peers.about(target.subject).iter().map(lasting).fold(0, u32::saturating_add));
        }
    }

    /// Whether this node's requests last long enough for others to choose by them.
    pub fn has_lasting_requests(&self) -> bool {
        self.tenths() > 0
    }

    /// Adds to `changes` the counts that others choose by and that have changed since the last tick.
    pub fn recount(&self, changes: &mut Vec<Entry>) {
        let tenths @ 1.. = self.tenths() else { return };
        for target in self.targets.iter().filter(|target| target.load.has_changed_in_this_round()) {
            changes.push(Entry { subject: target.subject, fact: load(target.load.here(), tenths) });
        }
    }

    /// Takes in all that the others have said, and adds to `report` what this node has to say.
    pub fn tick(&self, peers: &Peers, now: Time, report: &mut Vec<Entry>) {
        self.hear(peers);
        let censuses: Vec<_> = self.targets.iter().map(|target| target.load.next_round()).collect();
        lock(&self.survival).observe(&censuses);

        let tenths = self.tenths();
        for (target, config) in self.targets.iter().zip(&self.config.targets) {
            let (subject, in_flight) = (target.subject, target.load.here());
            let facts = [
                (in_flight > 0).then(|| load(in_flight, tenths)),
                self.config.health_check.as_ref().and_then(|_| target.checks.fact()),
                config.max_requests.and_then(|most| target.cap.tick(most, in_flight, subject, peers)).map(Fact::Cap),
            ];
            report.extend(facts.into_iter().flatten().map(|fact| Entry { subject, fact }));
        }
        for gates in self.all_gates() {
            for gate in &gates.each {
                let fact = gate.tick(&gates.rules, peers, now).map(Fact::Gate);
                report.extend(fact.map(|fact| Entry { subject: gate.subject, fact }));
            }
        }
    }

    /// What each request in flight here counts for on other nodes.
    fn tenths(&self) -> u32 {
        if self.goes_by_load() { lock(&self.survival).tenths() } else { 0 }
    }
}

fn load(in_flight: u32, tenths_each: u32) -> Fact {
    Fact::Load { in_flight, lasting_tenths: in_flight.saturating_mul(tenths_each) }
}
