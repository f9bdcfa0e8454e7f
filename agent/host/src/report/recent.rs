//! A map that forgets, so that reading a log of any length takes bounded memory.

use std::hash::Hash;

use foldhash::HashMap;

/// It holds at least the last `N` entries, and at most twice as many.
pub(crate) struct Recent<K, V, const N: usize> {
    newer: HashMap<K, V>,
    older: HashMap<K, V>,
}

impl<K, V, const N: usize> Default for Recent<K, V, N> {
    fn default() -> Self {
        Self { newer: HashMap::default(), older: HashMap::default() }
    }
}

impl<K: Hash + Eq, V, const N: usize> Recent<K, V, N> {
    pub(crate) fn insert(&mut self, key: K, value: V) {
        if self.newer.len() == N {
            std::mem::swap(&mut self.newer, &mut self.older);
            self.newer.clear();
        }
        self.newer.insert(key, value);
    }

    pub(crate) fn get(&self, key: &K) -> Option<&V> {
        self.newer.get(key).or_else(|| self.older.get(key))
    }

    pub(crate) fn remove(&mut self, key: &K) -> Option<V> {
        let older = self.older.remove(key);
        self.newer.remove(key).or(older)
    }
}
