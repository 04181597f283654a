//! Tells which of many regexes may match a text, in one pass over it.
//!
//! Nearly every regex for a path holds some literal that few others do. One search for all of those leaves a handful of
//! regexes to try. This scales where a single automaton for thousands of regexes would not: that is kept for the
//! regexes that share their rarest literal, or have none.

use aho_corasick::{AhoCorasick, AhoCorasickKind};
use covey_config::Pattern;
use foldhash::{HashMap, HashMapExt};
use regex::bytes::{RegexSet as Automaton, RegexSetBuilder};

/// Fewer regexes than this are quicker to try one by one.
const WORTH_AN_AUTOMATON: usize = 8;
const MAX_AUTOMATON_BYTES: usize = 32 << 20;
/// Up to this many bytes of literals, the search may use the fast form that takes more memory.
const MAX_DENSE_LITERALS: usize = 32 << 10;

#[derive(Debug, Default)]
pub(crate) struct RegexSet {
    literals: Option<AhoCorasick>,
    /// One for each literal.
    groups: Vec<Group>,
    without_literal: Group,
}

#[derive(Debug, Default)]
struct Group {
    values: Vec<u32>,
    automaton: Option<Automaton>,
}

/// How many regexes hold each literal.
pub(crate) struct Frequencies<'a>(HashMap<&'a [u8], usize>);

impl<'a> Frequencies<'a> {
    pub fn of(patterns: impl Iterator<Item = &'a Pattern>) -> Self {
        let mut counts = HashMap::new();
        patterns.flat_map(Pattern::literals).for_each(|literal| *counts.entry(&**literal).or_default() += 1);
        Self(counts)
    }

    /// Whether the prefix of `pattern` narrows things down about as well as this set would.
    pub fn prefix_is_enough(&self, pattern: &Pattern) -> bool {
        self.0.get(pattern.prefix()).is_some_and(|&count| count < WORTH_AN_AUTOMATON)
    }

    fn rarest(&self, pattern: &'a Pattern) -> &'a [u8] {
        let rarest =
            pattern.literals().iter().min_by_key(|literal| (self.0.get(&***literal), std::cmp::Reverse(literal.len())));
        rarest.map_or(&[], |literal| literal)
    }
}

impl RegexSet {
    pub fn new<'a>(patterns: &[(&'a Pattern, u32)], frequencies: &Frequencies<'a>) -> Self {
        let mut keyed: Vec<_> =
            patterns.iter().map(|&(pattern, value)| (frequencies.rarest(pattern), pattern, value)).collect();
        keyed.sort_by_key(|(literal, ..)| *literal);
        let (mut set, mut literals) = (Self::default(), Vec::new());
        for members in keyed.chunk_by(|a, b| a.0 == b.0) {
            let sources = members.iter().map(|(_, pattern, _)| pattern.as_str());
            // Without one, every member is a candidate: slower, and as right.
            let automaton = (members.len() >= WORTH_AN_AUTOMATON)
                .then(|| RegexSetBuilder::new(sources).size_limit(MAX_AUTOMATON_BYTES).build().ok());
            let group =
                Group { values: members.iter().map(|member| member.2).collect(), automaton: automaton.flatten() };
            match members[0].0 {
                [] => set.without_literal = group,
                literal => {
                    literals.push(literal);
                    set.groups.push(group);
                }
            }
        }
        let is_small = literals.iter().map(|literal| literal.len()).sum::<usize>() <= MAX_DENSE_LITERALS;
        let kind = if is_small { AhoCorasickKind::DFA } else { AhoCorasickKind::ContiguousNFA };
        set.literals =
            (!literals.is_empty()).then(|| AhoCorasick::builder().kind(Some(kind)).build(literals).ok()).flatten();
        set
    }

    /// Adds the value of each regex that matches, and perhaps of some that do not.
    pub fn collect(&self, text: &[u8], found: &mut Vec<u32>) {
        self.without_literal.collect(text, found);
        let Some(literals) = &self.literals else {
            return self.groups.iter().for_each(|group| group.collect(text, found));
        };
        // A literal may occur many times, and its group is to be tried once.
        let start = found.len();
        found.extend(literals.find_overlapping_iter(text).map(|hit| hit.pattern().as_u32()));
        found[start..].sort_unstable();
        let hits = start..found.len();
        for at in hits.clone() {
            if at == start || found[at] != found[at - 1] {
                self.groups[found[at] as usize].collect(text, found);
            }
        }
        found.drain(hits);
    }
}

impl Group {
    fn collect(&self, text: &[u8], found: &mut Vec<u32>) {
        match &self.automaton {
            Some(automaton) => found.extend(automaton.matches(text).iter().map(|member| self.values[member])),
            None => found.extend(&self.values),
        }
    }
}
