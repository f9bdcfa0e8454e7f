//! Samples, their ratios round by round, and how they stand to a target.

pub(crate) const MIB: f64 = (1 << 20) as f64;

#[derive(Clone, Copy)]
pub(crate) enum Target {
    None,
    AtLeast(f64),
    AtMost(f64),
}

#[derive(Clone, Default)]
pub(crate) struct Samples(Vec<f64>);

impl FromIterator<f64> for Samples {
    fn from_iter<T: IntoIterator<Item = f64>>(values: T) -> Self {
        Self(values.into_iter().collect())
    }
}

/// About three digits.
fn short(value: f64) -> String {
    let decimals = [100.0, 10.0].into_iter().position(|floor| value.abs() >= floor).unwrap_or(2);
    format!("{value:.decimals$}")
}

impl Samples {
    pub(crate) fn push(&mut self, value: f64) {
        self.0.push(value);
    }

    /// Each round is held against its own baseline, so that a drift of the machine cancels.
    pub(crate) fn over(&self, baseline: &Self) -> Self {
        self.0.iter().zip(&baseline.0).map(|(ours, theirs)| ours / theirs).collect()
    }

    pub(crate) fn scaled(&self, factor: f64) -> Self {
        self.0.iter().map(|value| value * factor).collect()
    }

    pub(crate) fn report(&self, what: &str, unit: &str, target: Target) {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        let (Some(least), Some(median), Some(most)) =
            (sorted.first(), sorted.get(sorted.len() / 2), sorted.last())
        else {
            return println!("  {what:62} NOT MEASURED");
        };
        let verdict = |met: bool| if met { "met" } else { "MISSED" };
        let standing = match target {
            Target::None => String::new(),
            Target::AtLeast(goal) => format!("at least {goal}: {}", verdict(*median >= goal)),
            Target::AtMost(goal) => format!("at most {goal}: {}", verdict(*median <= goal)),
        };
        let spread = if sorted.len() > 1 {
            format!("[{} {}]", short(*least), short(*most))
        } else {
            String::new()
        };
        let line = format!("  {what:62} {:>7} {unit:9} {spread:16} {standing}", short(*median));
        println!("{}", line.trim_end());
    }
}
