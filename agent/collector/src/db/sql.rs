//! Statements that both databases take. Their text is always our own; all else is a bound value.

use std::fmt::Write;

use bytes::Bytes;

#[derive(Clone)]
pub(crate) enum Value {
    Integer(Option<i64>),
    Text(Option<String>),
    Bytes(Bytes),
}

macro_rules! values {
    ($($from:ty: $value:ident => $made:expr;)*) => {$(
        impl From<$from> for Value {
            fn from($value: $from) -> Self {
                $made
            }
        }
    )*};
}

values! {
    i64: number => Self::Integer(Some(number));
    u64: number => Self::Integer(Some(number.try_into().unwrap_or(i64::MAX)));
    usize: number => Self::from(number as u64);
    bool: truth => Self::Integer(Some(truth.into()));
    Option<i64>: number => Self::Integer(number);
    String: text => Self::Text(Some(text));
    &String: text => Self::Text(Some(text.clone()));
    &str: text => Self::Text(Some(text.into()));
    Option<String>: text => Self::Text(text);
    Bytes: bytes => Self::Bytes(bytes);
    &[u8; 32]: hash => Self::Bytes(Bytes::copy_from_slice(hash));
}

#[derive(Clone, Default)]
pub(crate) struct Sql {
    pub(super) text: String,
    pub(super) values: Vec<Value>,
}

/// A statement, with a value for each `?`.
macro_rules! sql {
    ($text:expr $(, $value:expr)* $(,)?) => {
        $crate::db::Sql::default().then($text, [$($crate::db::Value::from($value)),*])
    };
}
pub(crate) use sql;

impl Sql {
    pub(crate) fn then(
        mut self,
        text: &'static str,
        values: impl IntoIterator<Item = Value>,
    ) -> Self {
        self.text.push_str(text);
        self.values.extend(values);
        self.text.push(' ');
        self
    }

    /// With `$1`, `$2` and so on. SQLite takes those too, but looks each one up among all the others.
    pub(super) fn numbered(&self) -> String {
        let mut parts = self.text.split('?');
        let first = parts.next().unwrap_or_default().to_owned();
        parts.zip(1..).fold(first, |mut text, (part, number)| {
            let _ = write!(text, "${number}{part}");
            text
        })
    }

    pub(crate) fn text(self, text: &'static str) -> Self {
        self.then(text, [])
    }

    /// Adds the clause only if there is a value for it.
    pub(crate) fn given(self, text: &'static str, value: Option<impl Into<Value>>) -> Self {
        match value {
            Some(value) => self.then(text, [value.into()]),
            None => self,
        }
    }

    /// `(a, b, ...)`, which must not be empty.
    pub(crate) fn list(self, values: impl IntoIterator<Item = impl Into<Value>>) -> Self {
        let add =
            |sql: Self, (index, value)| sql.then(if index == 0 { "(?" } else { ",?" }, [value]);
        values.into_iter().map(Into::into).enumerate().fold(self, add).text(")")
    }
}
