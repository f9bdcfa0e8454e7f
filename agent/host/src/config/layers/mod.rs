//! Where settings come from. From the weakest up: defaults, the environment, the configuration
//! file, flags, and the organisation's policy.
//!
//! Each layer is read by itself first, so that an error names its own line and a relative path
//! starts at its own folder.

use std::{
    collections::BTreeMap,
    env,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow, ensure};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{Config, Recording, Sink};
use crate::files;

const USUAL_CONFIG: &str = "/etc/crosswitness/agent.toml";
/// No flag or variable moves it, or it would bind nobody.
const SYSTEM_POLICY: &str = "/etc/crosswitness/policy.toml";
const PREFIX: &str = "CROSSWITNESS_";
/// Lists of tables. Layers add to them, and two that agree in these members are the same item.
const LISTS: [(&str, &[&str]); 3] =
    [("rule", &[]), ("sink", &["path", "url", "subject"]), ("vm", &["id"])];

#[derive(Clone, Default, clap::Args)]
pub(crate) struct ConfigFile {
    /// The TOML configuration [default: $CROSSWITNESS_CONFIG, else /etc/crosswitness/agent.toml]
    #[arg(long, value_name = "FILE")]
    pub(crate) config: Option<PathBuf>,
}

impl ConfigFile {
    pub(crate) fn require(&self) -> Result<PathBuf> {
        self.path().with_context(|| {
            format!("give --config FILE, or make {USUAL_CONFIG}; an empty file is valid")
        })
    }

    fn path(&self) -> Option<PathBuf> {
        let usual = || Some(PathBuf::from(USUAL_CONFIG)).filter(|path| path.exists());
        self.config.clone().or_else(|| variable("CONFIG").map(PathBuf::from)).or_else(usual)
    }

    pub(crate) fn load(&self) -> Result<Config> {
        Sources { file: self.clone(), ..Sources::default() }.load()
    }
}

#[derive(Clone, Default, clap::Args)]
pub(crate) struct Sources {
    #[command(flatten)]
    pub(crate) file: ConfigFile,
    /// A policy file, over all else but /etc/crosswitness/policy.toml [default: $CROSSWITNESS_POLICY]
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
    /// The master switch
    #[arg(long, value_parser = Recording::NAMES)]
    recording: Option<String>,
    /// Where the evidence log is kept
    #[arg(long, value_name = "FOLDER")]
    state_dir: Option<String>,
    /// Any setting, such as join.window=5s
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

#[derive(Debug, Default)]
pub(crate) struct Origins {
    by_key: BTreeMap<String, String>,
    /// The files that were read.
    pub(crate) files: Vec<PathBuf>,
    /// Of the very bytes that were parsed.
    pub(crate) config_hash: Option<String>,
    pub(crate) policy_hashes: Vec<String>,
    /// Variables that start like a setting's and are none.
    pub(crate) unknown: Vec<String>,
}

impl Origins {
    pub(crate) fn of(&self, key: &str) -> &str {
        self.by_key.get(key).map_or("default", String::as_str)
    }
}

fn variable(name: &str) -> Option<String> {
    let value = env::var_os(format!("{PREFIX}{name}"))?;
    Some(value.to_string_lossy().trim().to_owned()).filter(|value| !value.is_empty())
}

fn is_list(key: &str) -> bool {
    LISTS.iter().any(|(list, _)| *list == key)
}

/// Turns tables into keys such as `join.window`.
fn flatten(value: Value) -> BTreeMap<String, Value> {
    let members = |value| if let Value::Object(members) = value { members } else { Map::new() };
    let flat = members(value).into_iter().flat_map(|(name, value)| match value {
        Value::Object(table) => {
            table.into_iter().map(|(key, value)| (format!("{name}.{key}"), value)).collect()
        }
        value => vec![(name, value)],
    });
    flat.collect()
}

fn nest(settings: impl IntoIterator<Item = (String, Value)>) -> Value {
    let mut nested = Value::Object(Map::new());
    for (key, value) in settings {
        *key.split('.').fold(&mut nested, |table, name| &mut table[name]) = value;
    }
    nested
}

/// A setting, and where it came from.
#[derive(Serialize, Deserialize)]
pub(crate) struct Setting {
    pub(crate) key: String,
    pub(crate) value: Value,
    pub(crate) from: String,
}

impl Config {
    pub(crate) fn described(&self) -> Vec<Setting> {
        let setting = |(key, value): (String, Value)| Setting {
            from: self.origins.of(&key).into(),
            key,
            value,
        };
        self.settings().into_iter().map(setting).collect()
    }

    pub(crate) fn as_described(settings: &[Setting]) -> Result<Self> {
        let set = settings.iter().filter(|setting| !setting.value.is_null());
        let mut config: Self = serde_json::from_value(nest(
            set.map(|setting| (setting.key.clone(), setting.value.clone())),
        ))?;
        config.origins.by_key =
            settings.iter().map(|setting| (setting.key.clone(), setting.from.clone())).collect();
        Ok(config)
    }

    /// The keys in which it differs from other [`Self::settings`].
    pub(crate) fn differences_from(&self, other: &BTreeMap<String, Value>) -> Vec<String> {
        self.settings()
            .into_iter()
            .filter(|(key, value)| other.get(key) != Some(value))
            .map(|(key, _)| key)
            .collect()
    }

    /// Every setting by its key. One that is not set is null.
    pub(crate) fn settings(&self) -> BTreeMap<String, Value> {
        flatten(serde_json::to_value(self).unwrap_or_default())
    }
}

struct Layer {
    origin: String,
    settings: BTreeMap<String, Value>,
    /// It is a policy, so its rules hold even against a VM's own entry.
    binds: bool,
}

impl Layer {
    /// Keeps the settings that were `given`, with their paths made absolute.
    fn new(origin: String, mut config: Config, given: Value, folder: &Path) -> Result<Self> {
        config.paths().for_each(|path| *path = folder.join(&*path).components().collect());
        let (given, mut settings) = (flatten(given), flatten(serde_json::to_value(config)?));
        settings.retain(|key, _| given.contains_key(key));
        Ok(Self { origin, settings, binds: false })
    }

    fn parse(origin: String, text: &str, folder: &Path) -> Result<Self> {
        Self::new(origin, toml::from_str(text)?, toml::from_str(text)?, folder)
    }

    fn read(kind: &str, path: &Path, origins: &mut Origins) -> Result<(Self, String)> {
        let (text, hash) = files::read_text_and_hash(path)?;
        origins.files.push(path.into());
        let folder = std::path::absolute(files::folder_of(path))?;
        let layer = Self::parse(format!("{kind} {}", path.display()), &text, &folder);
        Ok((layer.with_context(|| path.display().to_string())?, hash))
    }

    /// One setting from a flag or a variable: a TOML value, bare text, or a list with commas.
    fn of_text(origin: String, key: &str, text: &str) -> Result<Self> {
        let items = text.split(',').map(str::trim).filter(|item| !item.is_empty());
        let as_toml = toml::from_str::<Value>(&format!("v = {text}")).map(|mut v| v["v"].take());
        let mut errors = Vec::new();
        for value in as_toml.into_iter().chain([text.into(), items.collect()]) {
            let given = nest([(key.into(), value)]);
            match serde_json::from_value(given.clone()) {
                Ok(config) => return Self::new(origin, config, given, &env::current_dir()?),
                Err(error) => errors.push(error),
            }
        }
        let telling = errors.iter().find(|error| !error.to_string().starts_with("invalid type"));
        Err(anyhow!("{origin}: {}", telling.unwrap_or(&errors[0])))
    }
}

impl Sources {
    pub(crate) fn load(&self) -> Result<Config> {
        let (mut layers, mut origins) = (Vec::new(), Origins::default());
        let keys: Vec<String> =
            Config::default().settings().into_keys().filter(|key| !is_list(key)).collect();
        for key in &keys {
            let name = key.replace('.', "_").to_uppercase();
            if let Some(text) = variable(&name) {
                layers.push(Layer::of_text(format!("variable {PREFIX}{name}"), key, &text)?);
            }
        }
        let spelled = |key: &str| format!("{PREFIX}{}", key.replace('.', "_").to_uppercase());
        let starts_like = |name: &str, key: &str| {
            name.starts_with(&spelled(key.split(['.', '_']).next().unwrap_or(key)))
        };
        let names = env::vars_os().filter_map(|(name, _)| name.into_string().ok());
        origins.unknown.extend(names.filter(|name| {
            keys.iter().any(|key| starts_like(name, key))
                && keys.iter().all(|key| *name != spelled(key))
        }));
        if let Some(path) = self.file.path() {
            let (layer, hash) = Layer::read("file", &path, &mut origins)?;
            origins.config_hash = Some(hash);
            layers.push(layer);
        }
        for setting in &self.set {
            let (key, text) = setting
                .split_once('=')
                .with_context(|| format!("--set {setting}: expected KEY=VALUE"))?;
            let key = key.trim();
            ensure!(
                keys.iter().any(|known| known == key),
                "--set {key}: no such setting; `crosswitness config show` lists them"
            );
            layers.push(Layer::of_text(format!("flag --set {key}"), key, text.trim())?);
        }
        for (key, text) in [("recording", &self.recording), ("state_dir", &self.state_dir)] {
            let origin = format!("flag --{}", key.replace('_', "-"));
            layers.extend(text.as_ref().map(|text| Layer::of_text(origin, key, text)).transpose()?);
        }
        // One that we may not look at is not thereby absent.
        let system =
            Some(PathBuf::from(SYSTEM_POLICY)).filter(|path| path.try_exists().unwrap_or(true));
        let given = self.policy.clone().or_else(|| variable("POLICY").map(PathBuf::from));
        for path in given.into_iter().chain(system) {
            let (layer, hash) = Layer::read("policy", &path, &mut origins)?;
            origins.policy_hashes.push(hash);
            layers.push(Layer { binds: true, ..layer });
        }
        let files: Vec<_> = origins.files.iter().map(|path| path.to_string_lossy()).collect();
        let whose = if files.is_empty() { "the settings".into() } else { files.join(" with ") };
        merge(layers, origins).context(whose)
    }
}

fn merge(layers: Vec<Layer>, mut origins: Origins) -> Result<Config> {
    let (mut settings, mut binding) = (BTreeMap::<String, Value>::new(), 0);
    for layer in layers {
        for (key, mut value) in layer.settings {
            let mut origin = layer.origin.clone();
            if let (Some((_, identity)), Value::Array(items)) =
                (LISTS.iter().find(|(list, _)| *list == key), &mut value)
            {
                binding += if layer.binds && key == "rule" { items.len() } else { 0 };
                let weaker = settings.get(&key).and_then(Value::as_array).into_iter().flatten();
                let replaced = |old: &Value| {
                    !identity.is_empty()
                        && items.iter().any(|new| identity.iter().all(|by| new[by] == old[by]))
                };
                let kept: Vec<Value> = weaker.filter(|old| !replaced(old)).cloned().collect();
                origin = match (items.is_empty(), kept.is_empty()) {
                    (_, true) => origin,
                    (true, false) => origins.of(&key).into(),
                    (false, false) => format!("{origin} and {}", origins.of(&key)),
                };
                items.extend(kept);
            }
            origins.by_key.insert(key.clone(), origin);
            settings.insert(key, value);
        }
    }
    let mut config: Config = serde_json::from_value(nest(settings))?;
    config.rules.iter_mut().take(binding).for_each(|rule| rule.binds = true);
    config.state_dir = std::path::absolute(&config.state_dir)?;
    if let (None, Some(file), Some(_)) =
        (origins.by_key.get("state_dir"), origins.files.first(), &origins.config_hash)
    {
        config.state_dir =
            std::path::absolute(files::folder_of(file))?.join(Config::default().state_dir);
    }
    if !origins.by_key.contains_key("sink") {
        config.sinks.push(Sink::default());
    }
    config.sinks.iter_mut().for_each(|sink| sink.remote |= sink.url.is_some());
    config.origins = origins;
    config.load_gateway()?;
    config
        .origins
        .files
        .extend(config.gateway.file.iter().chain(&config.gateway.approvals).cloned());
    config.check().map(|()| config)
}

#[cfg(test)]
mod tests;
