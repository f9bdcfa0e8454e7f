//! A token bucket that may go into debt, because a cost is known only after the work.

use std::time::Duration;

pub(crate) struct Bucket {
    per_second: f64,
    capacity: f64,
    level: f64,
    updated: Duration,
}

impl Bucket {
    /// It starts full, and refills from empty in `period`.
    pub(crate) fn new(capacity: u64, period: Duration) -> Self {
        let capacity = capacity as f64;
        Self {
            per_second: capacity / period.as_secs_f64(),
            capacity,
            level: capacity,
            updated: Duration::ZERO,
        }
    }

    pub(crate) fn has_tokens(&mut self, now: Duration) -> bool {
        let earned = now.saturating_sub(self.updated).as_secs_f64() * self.per_second;
        self.level = self.capacity.min(self.level + earned);
        self.updated = now;
        self.level >= 1.0
    }

    pub(crate) fn spend(&mut self, tokens: u64) {
        self.level -= tokens as f64;
    }

    /// Spends one token if there is one.
    pub(crate) fn take(&mut self, now: Duration) -> bool {
        self.has_tokens(now).then(|| self.spend(1)).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_debt_is_paid_off_at_the_rate_and_savings_stop_at_the_capacity() {
        let at = Duration::from_secs;
        let mut bucket = Bucket::new(10, at(10));
        bucket.spend(15);
        assert_eq!([bucket.has_tokens(at(5)), bucket.has_tokens(at(6))], [false, true]);
        assert_eq!((0..100).filter(|_| bucket.take(at(1000))).count(), 10);
    }
}
