//! Something of which there is only so much, and of which nobody may take all.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

#[derive(Default)]
struct Taken {
    total: usize,
    by_holder: HashMap<String, usize>,
}

#[derive(Clone)]
pub(crate) struct Budget {
    total: usize,
    each: usize,
    taken: Arc<Mutex<Taken>>,
}

/// It is given back when it is dropped.
pub(crate) struct Share {
    budget: Budget,
    holder: String,
    amount: usize,
}

impl Budget {
    pub(crate) fn new(total: usize, each: usize) -> Self {
        Self { total, each, taken: Arc::default() }
    }

    /// An empty share.
    pub(crate) fn share(&self, holder: String) -> Share {
        Share { budget: self.clone(), holder, amount: 0 }
    }

    fn taken(&self) -> MutexGuard<'_, Taken> {
        self.taken.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Share {
    /// False if there is not that much left for its holder.
    pub(crate) fn grow(&mut self, more: usize) -> bool {
        let mut taken = self.budget.taken();
        let held = taken.by_holder.get(&self.holder).map_or(more, |held| held + more);
        let fits = held <= self.budget.each && taken.total + more <= self.budget.total;
        if fits && more != 0 {
            taken.by_holder.insert(self.holder.clone(), held);
            taken.total += more;
            self.amount += more;
        }
        fits
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let mut taken = self.budget.taken();
        taken.total -= self.amount;
        match taken.by_holder.get_mut(&self.holder) {
            Some(held) if *held > self.amount => *held -= self.amount,
            _ => drop(taken.by_holder.remove(&self.holder)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_holder_cannot_take_all_and_what_is_dropped_is_free_again() {
        let budget = Budget::new(5, 3);
        let [mut first, mut again, mut other] =
            ["a", "a", "b"].map(|name| budget.share(name.into()));
        assert!(first.grow(2) && again.grow(1) && !again.grow(1));
        assert!(other.grow(2) && !other.grow(1));
        drop(first);
        assert!(other.grow(1) && again.grow(1));
        drop((again, other));
        assert!(budget.taken().total == 0 && budget.taken().by_holder.is_empty());
    }
}
