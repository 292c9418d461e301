//! The parts that a document is built from: keys, tables of keys, and lists of named tables.

use std::borrow::Cow;
use std::fmt::Display;
use std::rc::Rc;

use freshet_base::error::{Error, Result};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};

use super::kinds::{Kind, Presence};
use super::syntax::{Node, Shape, Source, quote, suggest};

pub trait Field {
    /// Lays `node` over what is there.
    fn assign(&mut self, node: &Node) -> Result<()>;
    /// Refuses the first value that resolving has not used, unless it is worth only a note.
    fn require_used(&self, notes: &mut Vec<String>) -> Result<()>;
    /// Gives the reason why none of its plain keys matters here.
    fn skip_all(&self, _why: &'static str) {}
    /// As [`Field::skip_all`], where a key that matters nowhere is worth only a note.
    fn note_all(&self, _why: &'static str) {}
}

/// A value of kind `K`, if one was given. Reading it counts as using it, so a key that no code
/// reads is refused, never ignored.
pub struct Key<K: Kind>(Option<(K::Value, Rc<Source>)>);

impl<K: Kind> Key<K> {
    pub fn get(&self) -> Option<K::Value> {
        self.get_if(true, "")
    }

    /// The value, which counts as used only if it `matters`. If it matters nowhere, it is refused
    /// with `otherwise` as the reason.
    pub fn get_if(&self, matters: bool, otherwise: &'static str) -> Option<K::Value> {
        let (value, source) = self.0.as_ref()?;
        match matters {
            true => source.mark_used(),
            false => source.mark_unused(otherwise),
        }
        Some(value.clone())
    }

    /// As [`Key::get_if`], but a value that matters nowhere gets a note instead of a refusal.
    /// Where it does not matter it is not given, so that it has no effect indeed.
    pub fn get_or_note(&self, matters: bool, otherwise: &'static str) -> Option<K::Value> {
        self.source()?.mark_harmless();
        self.get_if(matters, otherwise).filter(|_| matters)
    }

    /// The value, which this does not count as using.
    pub fn peek(&self) -> Option<K::Value> {
        self.0.as_ref().map(|it| it.0.clone())
    }

    /// Gives the reason why this key does not matter here.
    pub fn skip(&self, why: &'static str) {
        self.get_if(false, why);
    }

    pub fn is_set(&self) -> bool {
        self.0.is_some()
    }

    /// This key if it is set, or else `fallback`.
    pub fn or<'a>(&'a self, fallback: &'a Self) -> &'a Self {
        if self.is_set() { self } else { fallback }
    }

    pub fn source(&self) -> Option<&Source> {
        self.0.as_ref().map(|(_, source)| &**source)
    }

    /// An error that points at this key.
    pub fn error(&self, problem: impl Display) -> Error {
        match self.source() {
            Some(source) => source.error(problem),
            None => Error::Usage(problem.to_string()),
        }
    }

    /// Refuses this key together with `other`.
    pub fn exclude<O: Kind>(&self, other: &Key<O>) -> Result<()> {
        match other.source().filter(|_| self.is_set()) {
            Some(other) => Err(self.error(format!(
                "this cannot go with {}: keep one of them",
                other.name()
            ))),
            None => Ok(()),
        }
    }

    /// Changes the value, if there is one. It still comes from where it was written.
    pub fn update(&mut self, change: impl Fn(&mut K::Value)) {
        self.0.iter_mut().for_each(|it| change(&mut it.0));
    }

    /// Takes the value of `other`, unless it is set.
    pub fn default_from(&mut self, other: &Self) {
        if self.0.is_none() {
            self.0.clone_from(&other.0);
        }
    }

    /// Sets the key, unless it is set.
    pub fn default_to(&mut self, name: &str, value: K::Value) {
        self.0.get_or_insert((value, Node::flag(name, "").source));
    }
}

impl<K: Kind> Default for Key<K> {
    fn default() -> Self {
        Self(None)
    }
}

impl<K: Kind> Field for Key<K> {
    fn assign(&mut self, node: &Node) -> Result<()> {
        self.0 = match node.shape {
            Shape::Unset => None,
            _ => {
                let value = K::parse(node).map_err(|problem| node.source.error(problem))?;
                Some((value, node.source.clone()))
            }
        };
        Ok(())
    }

    fn require_used(&self, notes: &mut Vec<String>) -> Result<()> {
        self.source()
            .map_or(Ok(()), |source| source.require_used(notes))
    }

    fn skip_all(&self, why: &'static str) {
        self.skip(why);
    }

    fn note_all(&self, why: &'static str) {
        self.get_or_note(false, why);
    }
}

impl<K: Kind> JsonSchema for Key<K> {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        std::any::type_name::<K>().into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        K::schema()
    }
}

/// Declares a table. Its fields' names are its keys, and their comments go into the schema.
macro_rules! section {
    ($(#[$about:meta])* $name:ident { $($(#[$doc:meta])* $key:ident: $field:ty,)* }) => {
        #[derive(Default, schemars::JsonSchema)]
        $(#[$about])*
        #[schemars(default, deny_unknown_fields)]
        pub struct $name {
            $($(#[$doc])* pub(crate) $key: $field,)*
            /// Where the table begins.
            #[schemars(skip)]
            pub(crate) source: Option<std::rc::Rc<$crate::syntax::Source>>,
        }

        impl $name {
            pub(crate) const KEYS: &[&str] = &[$(stringify!($key),)*];
        }

        impl Field for $name {
            fn assign(&mut self, node: &Node) -> Result<()> {
                if matches!(node.shape, $crate::syntax::Shape::Unset) {
                    *self = Self::default();
                    return Ok(());
                }
                self.source.get_or_insert_with(|| node.source.clone());
                for (key, value) in $crate::section::entries(node, Self::KEYS)? {
                    match key.as_str() {
                        $(stringify!($key) => self.$key.assign(&value)?,)*
                        _ => return Err(unknown_key(&key, &value, Self::KEYS)),
                    }
                }
                Ok(())
            }

            fn require_used(&self, notes: &mut Vec<String>) -> Result<()> {
                $(self.$key.require_used(notes)?;)*
                Ok(())
            }

            fn skip_all(&self, why: &'static str) {
                $(self.$key.skip_all(why);)*
            }

            fn note_all(&self, why: &'static str) {
                $(self.$key.note_all(why);)*
            }
        }
    };
}
pub(super) use section;

pub fn entries(node: &Node, keys: &[&str]) -> Result<Vec<(String, Node)>> {
    node.entries().map_err(|problem| {
        let keys = keys.join(", ");
        (node.source).error(format!("{problem}; this is a table with the keys {keys}"))
    })
}

/// A table that may be one of several.
pub trait Entry: Field + Default {
    const MAX: usize;

    fn name(&self) -> Option<String>;
    fn has_key(key: &str) -> bool;
}

/// Makes tables an [`Entry`], each with its most in a list and its name.
macro_rules! listed {
    ($($table:ident, $most:expr, |$it:ident| $name:expr;)*) => {$(
        impl Entry for $table {
            const MAX: usize = $most;

            fn name(&self) -> Option<String> {
                let $it = self;
                $name
            }

            fn has_key(key: &str) -> bool {
                Self::KEYS.contains(&key)
            }
        }
    )*};
}
pub(super) use listed;

/// One table, or a list of them. Once there are any, `NAME.KEY` sets a key of the table with that
/// name, and `KEY` sets it in them all.
#[derive(Default)]
pub struct Several<T>(pub Vec<T>);

impl<T: Entry> Several<T> {
    fn replace(&mut self, tables: &[Node]) -> Result<()> {
        if let Some(extra) = tables.get(T::MAX) {
            return Err((extra.source).error(format!("there may be at most {}", T::MAX)));
        }
        self.0.clear();
        for table in tables {
            let mut entry = T::default();
            entry.assign(table)?;
            self.0.push(entry);
        }
        Ok(())
    }

    fn update(&mut self, key: &str, value: Node) -> Result<()> {
        let is_named = |entry: &&mut T| entry.name().is_some_and(|name| name == key);
        if let Some(entry) = self.0.iter_mut().find(is_named) {
            return entry.assign(&value);
        }
        let names: Vec<String> = self.0.iter().filter_map(T::name).collect();
        if !T::has_key(key) && matches!(value.shape, Shape::Table(_)) && !names.is_empty() {
            let hint = suggest(key, &names.iter().map(String::as_str).collect::<Vec<_>>());
            return Err((value.source).error(format!("none is named {}: {hint}", quote(key))));
        }
        let table = value.named(key);
        self.0.iter_mut().try_for_each(|entry| entry.assign(&table))
    }
}

impl<T: Entry> Field for Several<T> {
    fn assign(&mut self, node: &Node) -> Result<()> {
        match &node.shape {
            Shape::List(tables) => self.replace(tables),
            Shape::Unset => self.replace(&[]),
            Shape::Table(entries) if !self.0.is_empty() => {
                (entries.iter()).try_for_each(|(key, value)| self.update(key, value.clone()))
            }
            _ => self.replace(std::slice::from_ref(node)),
        }
    }

    fn require_used(&self, notes: &mut Vec<String>) -> Result<()> {
        self.0
            .iter()
            .try_for_each(|entry| entry.require_used(notes))
    }
}

impl<T: Entry + JsonSchema> JsonSchema for Several<T> {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        format!("Several{}", T::schema_name()).into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let one = generator.subschema_for::<T>();
        json_schema!({ "anyOf": [one, { "type": "array", "items": one, "maxItems": T::MAX }] })
    }
}

/// [`Several`] tables that are used, or not, as a whole.
#[derive(Default)]
pub struct Tables<T> {
    pub key: Key<Presence>,
    entries: Several<T>,
}

impl<T> Tables<T> {
    /// As [`Key::get`].
    pub fn get(&self) -> Option<&[T]> {
        self.key.get().map(|()| &self.entries.0[..])
    }

    /// As [`Key::peek`], and empty if there are none.
    pub fn peek(&self) -> &[T] {
        &self.entries.0
    }

    /// As [`Key::or`].
    pub fn or<'a>(&'a self, fallback: &'a Self) -> &'a Self {
        if self.key.is_set() { self } else { fallback }
    }
}

impl<T: Entry> Field for Tables<T> {
    fn assign(&mut self, node: &Node) -> Result<()> {
        self.key.assign(node)?;
        self.entries.assign(node)?;
        match self.key.is_set() && self.entries.0.is_empty() {
            true => Err(node.source.error("this list is empty")),
            false => Ok(()),
        }
    }

    fn require_used(&self, notes: &mut Vec<String>) -> Result<()> {
        match self.key.source().is_some_and(Source::is_used) {
            true => self.entries.require_used(notes),
            false => self.key.require_used(notes),
        }
    }
}

impl<T: Entry + JsonSchema> JsonSchema for Tables<T> {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        Several::<T>::schema_name()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        Several::<T>::json_schema(generator)
    }
}
