//! Reading and writing the objects of one cluster, and never those of anyone else.

use crate::objects::{Plan, CLUSTER, MANAGED_BY, OPERATOR};
use anyhow::{anyhow, ensure, Result};
use k8s_openapi::api::{
    apps::v1::StatefulSet,
    batch::v1::Job,
    core::v1::{ConfigMap, PersistentVolumeClaim, Secret, Service},
    networking::v1::NetworkPolicy,
    policy::v1::PodDisruptionBudget,
};
use kube::{
    api::{ApiResource, DeleteParams, DynamicObject, ListParams, Patch, PatchParams, PostParams},
    Api, Client, ResourceExt,
};
use serde_json::Value;

#[derive(Clone, Copy)]
pub enum Kind {
    Budget,
    Claim,
    ConfigMap,
    Job,
    NetworkPolicy,
    Secret,
    Service,
    StatefulSet,
}

impl Kind {
    /// A change to one of these is mended at once. The operator may not watch Secrets.
    pub const WATCHED: [Self; 6] = [
        Self::Budget,
        Self::ConfigMap,
        Self::Job,
        Self::NetworkPolicy,
        Self::Service,
        Self::StatefulSet,
    ];

    pub fn resource(self) -> ApiResource {
        match self {
            Self::Budget => ApiResource::erase::<PodDisruptionBudget>(&()),
            Self::Claim => ApiResource::erase::<PersistentVolumeClaim>(&()),
            Self::ConfigMap => ApiResource::erase::<ConfigMap>(&()),
            Self::Job => ApiResource::erase::<Job>(&()),
            Self::NetworkPolicy => ApiResource::erase::<NetworkPolicy>(&()),
            Self::Secret => ApiResource::erase::<Secret>(&()),
            Self::Service => ApiResource::erase::<Service>(&()),
            Self::StatefulSet => ApiResource::erase::<StatefulSet>(&()),
        }
    }

    fn typed(self, object: Value) -> Result<DynamicObject> {
        let mut object: DynamicObject = serde_json::from_value(object)?;
        object.types = DynamicObject::new("", &self.resource()).types;
        Ok(object)
    }

    fn failed(self, action: &str, name: &str, error: kube::Error) -> anyhow::Error {
        let what = format!("cannot {action} {} {name}", self.resource().kind);
        match error {
            kube::Error::Api(refusal) => anyhow!("{what}: {}", refusal.message),
            error => anyhow!("{what}: {error}"),
        }
    }
}

fn has_code(error: &kube::Error, code: u16) -> bool {
    matches!(error, kube::Error::Api(refusal) if refusal.code == code)
}

pub struct Owned<'a> {
    pub client: &'a Client,
    pub plan: &'a Plan<'a>,
}

impl Owned<'_> {
    fn api(&self, kind: Kind) -> Api<DynamicObject> {
        Api::namespaced_with(self.client.clone(), &self.plan.namespace, &kind.resource())
    }

    /// The labels count too, for objects that were orphaned or came back from a backup.
    fn is_ours(&self, object: &DynamicObject) -> bool {
        let label = |key| object.labels().get(key).map(String::as_str);
        let uid = self.plan.cluster.metadata.uid.as_ref();
        let mut owners = object.owner_references().iter();
        owners.any(|owner| Some(&owner.uid) == uid)
            || label(MANAGED_BY) == Some(OPERATOR) && label(CLUSTER) == Some(&self.plan.name)
    }

    /// Creates the object or puts it right, and returns it as it then is.
    pub async fn apply(&self, kind: Kind, object: Value) -> Result<DynamicObject> {
        let (api, object) = (self.api(kind), kind.typed(object)?);
        let name = object.name_any();
        let found = api.get_opt(&name).await;
        let found = found.map_err(|error| kind.failed("read", &name, error))?;
        ensure!(
            found.is_none_or(|found| self.is_ours(&found)),
            "{} {name} exists and is not this cluster's: delete it, or give the cluster another name",
            kind.resource().kind
        );
        let params = PatchParams::apply(OPERATOR).force().validation_strict();
        let applied = api.patch(&name, &params, &Patch::Apply(&object)).await;
        applied.map_err(|error| kind.failed("apply", &name, error))
    }

    /// Leaves an object of that name as it is.
    pub async fn create(&self, kind: Kind, object: Value) -> Result<()> {
        let object = kind.typed(object)?;
        match self.api(kind).create(&PostParams::default(), &object).await {
            Err(error) if !has_code(&error, 409) => {
                Err(kind.failed("create", &object.name_any(), error))
            }
            _ => Ok(()),
        }
    }

    /// Those with the labels of this cluster and role.
    pub async fn list(&self, kind: Kind, role: &str) -> Result<Vec<DynamicObject>> {
        let params = ListParams::default().labels(&self.plan.selector(role));
        let list = self.api(kind).list(&params).await;
        let list = list.map_err(|error| kind.failed("list", "objects", error))?;
        Ok(list.items)
    }

    pub async fn delete(&self, kind: Kind, name: &str) -> Result<()> {
        let params = DeleteParams::background();
        match self.api(kind).delete(name, &params).await {
            Err(error) if !has_code(&error, 404) => Err(kind.failed("delete", name, error)),
            _ => Ok(()),
        }
    }
}
