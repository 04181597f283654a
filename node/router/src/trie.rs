//! A radix tree that is built once, and lies in three flat arrays so that a lookup touches little memory.

use std::ops::Range;

/// Finds the values of every key that a text starts with, or is.
#[derive(Debug, Default)]
pub(crate) struct Trie {
    /// The children of a node are adjacent.
    nodes: Vec<Node>,
    /// For each node in turn: its label, and then the first byte of each child's.
    bytes: Vec<u8>,
    values: Vec<u32>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Node {
    bytes_at: u32,
    label_length: u32,
    first_child: u32,
    child_count: u32,
    /// Its values are those for prefixes and then those for exact keys, bounded by these three.
    values: [u32; 3],
}

/// A key's bytes, whether it must be the whole text, and its value.
pub(crate) type Key<'a> = (&'a [u8], bool, u32);

impl Trie {
    /// Adds a tree of its own for `keys`, and gives its root.
    pub fn add_tree(&mut self, mut keys: Vec<Key<'_>>) -> u32 {
        keys.sort_unstable();
        let root = self.nodes.len();
        self.nodes.push(Node::default());
        // Each is a node, the keys under it, and how much of them is above it. A loop, since keys may nest deeply.
        let mut pending = vec![(root, &keys[..], 0)];
        while let Some((node, keys, depth)) = pending.pop() {
            let (first, last) =
                keys.first().zip(keys.last()).map_or((&[][..], &[][..]), |(first, last)| (first.0, last.0));
            let end = depth + first[depth..].iter().zip(&last[depth..]).take_while(|(a, b)| a == b).count();
            let (here, below) = keys.split_at(keys.partition_point(|key| key.0.len() == end));
            let bytes_at = self.bytes.len() as u32;
            let first_child = self.nodes.len() as u32;
            let values_at = self.values.len() as u32;
            self.bytes.extend(&first[depth..end]);
            self.values.extend(here.iter().map(|key| key.2));
            for group in below.chunk_by(|a, b| a.0[end] == b.0[end]) {
                self.bytes.push(group[0].0[end]);
                pending.push((self.nodes.len(), group, end + 1));
                self.nodes.push(Node::default());
            }
            let values = [values_at, values_at + here.partition_point(|key| !key.1) as u32, self.values.len() as u32];
            let label_length = (end - depth) as u32;
            let child_count = self.nodes.len() as u32 - first_child;
            self.nodes[node] = Node { bytes_at, label_length, first_child, child_count, values };
        }
        root as u32
    }

    pub fn collect(&self, root: u32, mut text: &[u8], found: &mut Vec<u32>) {
        let mut node = &self.nodes[root as usize];
        loop {
            let (label, firsts) = self.bytes[span(node.bytes_at, node.label_length + node.child_count)]
                .split_at(node.label_length as usize);
            // Labels are short, and a loop beats a call.
            if text.len() < label.len() || label.iter().zip(text).any(|(a, b)| a != b) {
                return;
            }
            let (rest, [start, exact, end]) = (&text[label.len()..], node.values);
            if start != end {
                found.extend(&self.values[start as usize..if rest.is_empty() { end } else { exact } as usize]);
            }
            let Some(child) = rest.first().and_then(|next| firsts.iter().position(|first| first == next)) else {
                return;
            };
            (node, text) = (&self.nodes[node.first_child as usize + child], &rest[1..]);
        }
    }
}

fn span(start: u32, length: u32) -> Range<usize> {
    start as usize..(start + length) as usize
}
