//! Calling a canister with Candid text, typed by its `.did` file.

use anyhow::{Context, Result, anyhow, bail};
use candid::types::value::{IDLField, VariantValue};
use candid::types::{Field, Function, Type, TypeEnv, TypeInner};
use candid::{IDLArgs, IDLValue};
use candid_parser::utils::{CandidSource, instantiate_candid};
use mooring_devnet::Canister;
use serde_json::{Value, json};
use std::path::Path;

/// A type may be recursive.
const SAMPLE_DEPTH: u32 = 5;

/// A canister's interface. Without a `.did` file, values are sent with the types that their text gives them.
#[derive(Default)]
pub struct Interface(Option<Typed>);

struct Typed {
    env: TypeEnv,
    init: Vec<Type>,
    service: Type,
}

impl Interface {
    /// Reads the `.did` file beside a module, if there is one.
    pub fn beside(module: &Path) -> Result<Self> {
        let module =
            if module.extension().is_some_and(|end| end == "gz") { &module.with_extension("") } else { module };
        let did = module.with_extension("did");
        if !did.is_file() {
            return Ok(Self(None));
        }
        let (init, (env, service)) =
            instantiate_candid(CandidSource::File(&did)).with_context(|| format!("{did:?}"))?;
        Ok(Self(Some(Typed { env, init, service })))
    }

    /// Encodes the install or upgrade argument.
    pub fn init_args(&self, text: &str) -> Result<Vec<u8>> {
        self.encode(text, self.0.as_ref().map(|typed| &typed.init[..])).context("the install argument")
    }

    /// Calls a method, as a query if it is one.
    pub fn call(&self, canister: Canister, method: &str, arguments: &str) -> Result<IDLArgs> {
        let function = self.function(method)?;
        let bytes = self.encode(arguments, function.map(|function| &function.args[..]));
        let bytes = bytes.with_context(|| format!("the arguments of {method}"))?;
        let reply = match function {
            Some(function) if function.is_query() => canister.query_raw(method, bytes)?,
            _ => canister.update_raw(method, bytes)?,
        };
        let decoded = match self.0.as_ref().zip(function) {
            Some((typed, function)) => IDLArgs::from_bytes_with_types(&reply, &typed.env, &function.rets),
            None => IDLArgs::from_bytes(&reply),
        };
        decoded.with_context(|| format!("the result of {method} does not fit the canister's .did file"))
    }

    fn function<'a>(&'a self, method: &'a str) -> Result<Option<&'a Function>> {
        let Some(Typed { env, service, .. }) = &self.0 else { return Ok(None) };
        let Ok(function) = env.get_method(service, method) else {
            let names: Vec<_> = env.as_service(service)?.iter().map(|(name, _)| name.as_str()).collect();
            bail!("the canister has no method {method:?}; it has {}", names.join(", "));
        };
        Ok(Some(function))
    }

    fn encode(&self, text: &str, types: Option<&[Type]>) -> Result<Vec<u8>> {
        let text = if text.trim_start().starts_with('(') { text.to_owned() } else { format!("({text})") };
        let values = candid_parser::parse_idl_args(&text)
            .map_err(|error| anyhow!("not Candid text, such as '(\"alice\", 42)': {error}"))?;
        let Some((typed, types)) = self.0.as_ref().zip(types) else { return Ok(values.to_bytes()?) };
        let expected = || {
            let show = |ty| typed.env.trace_type(ty).map_or_else(|_| Type::to_string(ty), |ty| ty.to_string());
            let samples: Vec<_> = types.iter().map(|ty| sample(&typed.env, ty, SAMPLE_DEPTH)).collect();
            let types: Vec<_> = types.iter().map(show).collect();
            format!("expected ({}), such as '({})'", types.join(", "), samples.join(", "))
        };
        if values.args.len() > types.len() {
            bail!("{}, but there are {} values", expected(), values.args.len());
        }
        values.to_bytes_with_types(&typed.env, types).map_err(|error| anyhow!("{error}; {}", expected()))
    }
}

/// A value of the type in Candid text, for the user to fill in.
fn sample(env: &TypeEnv, ty: &Type, depth: u32) -> String {
    let (Ok(ty), Some(depth)) = (env.trace_type(ty), depth.checked_sub(1)) else { return "…".into() };
    let field = |field: &Field| format!("{} = {}", field.id, sample(env, &field.ty, depth));
    match ty.as_ref() {
        TypeInner::Null | TypeInner::Opt(_) | TypeInner::Reserved => "null".into(),
        TypeInner::Bool => "false".into(),
        TypeInner::Text => "\"…\"".into(),
        TypeInner::Principal => "principal \"aaaaa-aa\"".into(),
        TypeInner::Vec(_) => "vec {}".into(),
        TypeInner::Record(fields) => {
            format!("record {{ {} }}", fields.iter().map(field).collect::<Vec<_>>().join("; "))
        }
        TypeInner::Variant(cases) => {
            let case = cases.iter().find(|case| case.id.to_string() == "regtest").or(cases.first());
            format!("variant {{ {} }}", case.map(field).unwrap_or_default().trim_end_matches(" = null"))
        }
        TypeInner::Func(_) | TypeInner::Service(_) | TypeInner::Empty => "…".into(),
        _ => "0".into(),
    }
}

/// A record is an object, a variant an object of one field or just its name, a blob hex, and an option its value or
/// null. Numbers beyond 64 bits are strings.
pub fn to_json(value: &IDLValue) -> Value {
    let field = |IDLField { id, val }: &IDLField| (id.to_string(), to_json(val));
    match value {
        IDLValue::Null | IDLValue::None | IDLValue::Reserved => Value::Null,
        IDLValue::Bool(value) => json!(value),
        IDLValue::Text(text) => json!(text),
        IDLValue::Principal(id) | IDLValue::Service(id) => json!(id.to_text()),
        IDLValue::Blob(bytes) => json!(bitcoin::hex::DisplayHex::to_lower_hex_string(&bytes[..])),
        IDLValue::Opt(value) => to_json(value),
        IDLValue::Vec(values) => values.iter().map(to_json).collect(),
        IDLValue::Record(fields) => Value::Object(fields.iter().map(field).collect()),
        IDLValue::Variant(VariantValue(case, _)) if case.val == IDLValue::Null => json!(case.id.to_string()),
        IDLValue::Variant(VariantValue(case, _)) => Value::Object([field(case)].into_iter().collect()),
        IDLValue::Func(id, method) => json!([id.to_text(), method]),
        IDLValue::Float32(number) => json!(number),
        IDLValue::Float64(number) => json!(number),
        integer => {
            let text = integer.to_string();
            let digits = text.split(' ').next().unwrap_or_default().replace('_', "");
            let small = digits.parse::<u64>().map(Value::from).or_else(|_| digits.parse::<i64>().map(Value::from));
            small.unwrap_or(Value::String(digits))
        }
    }
}

#[test]
fn values_become_plain_json() {
    let text = r#"(record { a = opt (1_000 : nat64); b = variant { Yes }; c = variant { Ok = blob "\01\ff" };
        d = vec { -5 : int8 }; e = 100_000_000_000_000_000_000 : nat; f = null })"#;
    let expected =
        json!({ "a": 1000, "b": "Yes", "c": { "Ok": "01ff" }, "d": [-5], "e": "100000000000000000000", "f": null });
    assert_eq!(to_json(&candid_parser::parse_idl_args(text).unwrap().args[0]), expected);
}
