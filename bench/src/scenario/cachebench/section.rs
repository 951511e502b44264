//! One JSON object of a config. Each setting is removed when it is used, so the settings that
//! remain are those that had no effect.

use anyhow::{Context, Result, bail};
use serde_json::{Map, Value};

use crate::input::quoted;

pub struct Section {
    /// The object's path in the config, for error messages.
    pub name: String,
    settings: Map<String, Value>,
}

/// A type that a setting can have. As in CacheBench, a number may be in quotes, and a boolean may
/// be 0 or 1.
pub trait Setting: Sized {
    fn expected() -> String;

    fn from_json(value: &Value) -> Option<Self>;
}

impl Setting for f64 {
    fn expected() -> String {
        "a number of 0 or more".into()
    }

    fn from_json(value: &Value) -> Option<Self> {
        let number = value
            .as_f64()
            .or_else(|| value.as_str()?.trim().parse().ok())?;
        (number >= 0.0 && number.is_finite()).then_some(number)
    }
}

impl Setting for u64 {
    fn expected() -> String {
        "a whole number of 0 or more".into()
    }

    fn from_json(value: &Value) -> Option<Self> {
        let is_whole = |number: &f64| number.fract() == 0.0 && *number < u64::MAX as f64;
        // "2.000" may be two thousand.
        if value.as_str().is_some_and(|text| text.contains('.')) {
            return None;
        }
        (value.as_u64()).or_else(|| {
            f64::from_json(value)
                .filter(is_whole)
                .map(|number| number as u64)
        })
    }
}

impl Setting for bool {
    fn expected() -> String {
        "true or false".into()
    }

    fn from_json(value: &Value) -> Option<Self> {
        (value.as_bool())
            .or_else(|| value.as_str()?.to_lowercase().parse().ok())
            .or_else(|| u64::from_json(value).map(|number| number != 0))
    }
}

impl Setting for String {
    fn expected() -> String {
        "text in quotes".into()
    }

    fn from_json(value: &Value) -> Option<Self> {
        value.as_str().map(str::to_owned)
    }
}

impl Setting for Value {
    fn expected() -> String {
        "any value".into()
    }

    fn from_json(value: &Value) -> Option<Self> {
        Some(value.clone())
    }
}

impl<T: Setting> Setting for Vec<T> {
    fn expected() -> String {
        format!("an array, with each entry {}", T::expected())
    }

    fn from_json(value: &Value) -> Option<Self> {
        value.as_array()?.iter().map(T::from_json).collect()
    }
}

impl Section {
    pub fn new(name: impl Into<String>, value: Value) -> Result<Self> {
        let name = name.into();
        let Value::Object(settings) = value else {
            bail!("{name} is not an object");
        };
        Ok(Self { name, settings })
    }

    /// Reads a setting without marking it as used.
    pub fn peek<T: Setting>(&self, key: &str) -> Result<Option<T>> {
        let Some(value) = self.settings.get(key).filter(|value| !value.is_null()) else {
            return Ok(None);
        };
        T::from_json(value).map(Some).with_context(|| {
            let found = quoted(value.to_string().trim_matches('"').as_bytes());
            format!("{}.{key} is {found}: expected {}", self.name, T::expected())
        })
    }

    /// Reads a setting, and marks it as used.
    pub fn take<T: Setting>(&mut self, key: &str) -> Result<Option<T>> {
        let value = self.peek(key);
        self.settings.remove(key);
        value
    }

    /// Takes a number if `is_usable` accepts it. Otherwise the setting stays marked as unused.
    pub fn take_if(
        &mut self,
        key: &str,
        is_usable: impl FnOnce(u64) -> bool,
    ) -> Result<Option<u64>> {
        match self.peek(key)?.is_some_and(is_usable) {
            true => self.take(key),
            false => Ok(None),
        }
    }

    /// Takes a setting, and returns 0, false or an empty value if it is missing.
    pub fn or_default<T: Setting + Default>(&mut self, key: &str) -> Result<T> {
        self.take(key).map(Option::unwrap_or_default)
    }

    /// Takes a number, and treats 0 as missing.
    pub fn positive(&mut self, key: &str) -> Result<Option<u64>> {
        Ok(self.take(key)?.filter(|number| *number > 0))
    }

    pub fn required(&mut self, key: &str) -> Result<u64> {
        (self.positive(key)?).with_context(|| format!("{}.{key} is missing or 0", self.name))
    }

    /// The object at `key`, if there is one.
    pub fn section(&mut self, key: &str) -> Result<Option<Self>> {
        self.take(key)?
            .map(|value| Self::new(key, value))
            .transpose()
    }

    pub fn unused(self) -> impl Iterator<Item = String> {
        self.settings.into_iter().map(|(key, _)| key)
    }
}
