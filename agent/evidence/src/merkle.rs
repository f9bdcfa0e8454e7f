//! The Merkle tree of RFC 9162, built from the left in logarithmic space.

use sha2::{Digest, Sha256};

use crate::event::Class;

pub(crate) type Hash = [u8; 32];

pub(crate) fn hash(bytes: &[u8]) -> Hash {
    Sha256::digest(bytes).into()
}

/// The entry is the class and the line's hash, so that a withheld line still proves its class.
pub(crate) fn leaf(class: Class, line: &Hash) -> Hash {
    let mut entry = [0; 35];
    entry[1..3].copy_from_slice(class.name().as_bytes());
    entry[3..].copy_from_slice(line);
    hash(&entry)
}

fn node(left: &Hash, right: &Hash) -> Hash {
    let mut pair = [1; 65];
    pair[1..33].copy_from_slice(left);
    pair[33..].copy_from_slice(right);
    hash(&pair)
}

/// The roots of the complete subtrees so far, largest first, with their sizes.
#[derive(Default)]
pub(crate) struct Tree(Vec<(u64, Hash)>);

impl Tree {
    pub(crate) fn of<'a>(leaves: impl IntoIterator<Item = &'a Hash>) -> Self {
        let mut tree = Self::default();
        leaves.into_iter().for_each(|leaf| tree.push(1, *leaf));
        tree
    }

    /// Appends a complete subtree. The leaves so far must be a multiple of its size.
    pub(crate) fn push(&mut self, mut size: u64, mut root: Hash) {
        while let Some((_, left)) = self.0.pop_if(|(last, _)| *last == size) {
            (size, root) = (size * 2, node(&left, &root));
        }
        self.0.push((size, root));
    }

    pub(crate) fn root(&self) -> Hash {
        let roots = self.0.iter().rev().map(|(_, root)| *root);
        roots.reduce(|right, left| node(&left, &right)).unwrap_or_else(|| hash(&[]))
    }
}

/// The hashes that lead from one leaf to the root, the nearest first.
pub(crate) fn audit_path(leaves: &[Hash], index: usize) -> Vec<Hash> {
    if leaves.len() < 2 {
        return Vec::new();
    }
    let (left, right) = leaves.split_at(leaves.len().next_power_of_two() / 2);
    let (mut path, sibling) = match index.checked_sub(left.len()) {
        None => (audit_path(left, index), right),
        Some(index) => (audit_path(right, index), left),
    };
    path.push(Tree::of(sibling).root());
    path
}

#[cfg(test)]
mod tests {
    use super::*;

    fn by_definition(leaves: &[Hash]) -> Hash {
        match leaves {
            [] => hash(&[]),
            [only] => *only,
            _ => {
                let (left, right) = leaves.split_at(leaves.len().next_power_of_two() / 2);
                node(&by_definition(left), &by_definition(right))
            }
        }
    }

    /// The check of RFC 9162, section 2.1.3.2.
    #[test]
    fn an_audit_path_leads_to_the_root() {
        let all: Vec<Hash> = (0..40u8).map(|n| hash(&[n])).collect();
        for (count, index) in (1..=all.len()).flat_map(|count| (0..count).map(move |i| (count, i)))
        {
            let (mut at, mut last, mut root) = (index, count - 1, all[index]);
            for step in audit_path(&all[..count], index) {
                if at % 2 == 1 || at == last {
                    root = node(&step, &root);
                    while at % 2 == 0 && at != 0 {
                        (at, last) = (at / 2, last / 2);
                    }
                } else {
                    root = node(&root, &step);
                }
                (at, last) = (at / 2, last / 2);
            }
            assert_eq!((root, last), (by_definition(&all[..count]), 0));
        }
    }

    #[test]
    fn the_root_follows_the_recursive_definition() {
        let leaves: Vec<Hash> = (0..70u8).map(|n| hash(&[n])).collect();
        for count in 0..=leaves.len() {
            assert_eq!(Tree::of(&leaves[..count]).root(), by_definition(&leaves[..count]));
        }
    }
}
