# shellcheck shell=bash
# The checks of the drive and buckets on Kubernetes, which the suite `kubernetes` sources.
# shellcheck disable=SC2016,SC2154 # Pods' shells expand what is in single quotes. The suite sets $scratch.

readonly CLIENTS=docker.io/library/cuttle-e2e-clients:1 TENANT=shop

tenant() { k --namespace "$TENANT" "$@"; }
# declare_in NAMESPACE KIND NAME SPEC
declare_in() { apply <<<"{apiVersion: storage.cuttle.dev/v1alpha1, kind: $2, metadata: {namespace: $1, name: $3}, spec: $4}"; }
provided() { for object; do within 60 says ^True reason --namespace "$TENANT" "$object"; done; }
secret_of() { tenant get secret "$1" --output json | jq -r --arg key "$2" '.data[$key] | @base64d'; }
patch_gateways() { k patch storagecluster cuttle --type merge --patch "spec: {gateways: $1}"; }
in_client() { k exec --namespace "${3:-$TENANT}" "$1" -- sh -ec "cd /tmp; $2"; }
in_drive() { k exec --namespace "${3:-$TENANT}" --container drive "$1" -- sh -ec "cd /tmp; $2"; }

# An image with curl and the AWS CLI, which is built once.
load_clients() {
  local archive=$CACHE/${CLIENTS##*/}.tar folder=$scratch/clients
  archive=${archive/:/-}
  if [ ! -f "$archive" ]; then
    /usr/bin/python3 -m pip install --quiet --no-compile --target "$folder/aws" awscli==1.46.3
    printf '%s\n' 'FROM docker.io/library/debian:bookworm-slim' \
      'RUN apt-get update && apt-get install -y --no-install-recommends curl python3 && rm -rf /var/lib/apt/lists/*' \
      'COPY aws /aws' 'ENV PYTHONPATH=/aws PATH=/aws/bin:/usr/bin:/bin' >"$folder/Dockerfile"
    buildah build --quiet --isolation chroot --tag "$CLIENTS" "$folder"
    buildah push --quiet "$CLIENTS" "docker-archive:$folder/image.tar:$CLIENTS"
    mkdir -p "$CACHE"
    mv "$folder/image.tar" "$archive"
  fi
  "${load_image[@]}" "$archive"
}

# client NAMESPACE NAME [JQ]: a pod that has the Secret NAME as its environment, changed by the filter JQ.
client() {
  jq -n --arg namespace "$1" --arg name "$2" --arg clients "$CLIENTS" \
    --arg cuttle "$(field deployment/cuttle-operator '.spec.template.spec.containers[0].image' --namespace "$SYSTEM")" '{
    apiVersion: "v1", kind: "Pod", metadata: {namespace: $namespace, name: $name},
    spec: {
      restartPolicy: "Never", terminationGracePeriodSeconds: 1,
      containers: [{name: "main", image: $clients}, {name: "drive", image: $cuttle} | . + {imagePullPolicy: "IfNotPresent",
        command: ["sh", "-c", "trap exit TERM; sleep infinity & wait"],
        envFrom: [{secretRef: {name: $name}}], volumeMounts: [{name: "ca", mountPath: "/etc/cuttle-ca"}]}],
      volumes: [{name: "ca", secret: {secretName: $name}}]}} | '"${3:-.}" | apply
  k wait --namespace "$1" --for condition=Ready --timeout 90s "pod/$2"
}

serves_both() { [ "$(system get endpointslices --selector kubernetes.io/service-name=cuttle-gateway --output json |
  jq '[.items[].endpoints[]? | select(.conditions.ready)] | length')" = 2 ]; }

start_front_ends() {
  absent --namespace "$SYSTEM" service/cuttle-gateway deployment/cuttle-auth secret/cuttle-admin
  k create namespace "$TENANT"
  declare_in "$TENANT" Bucket backups '{quota: 8Mi, versioning: true}'
  declare_in "$TENANT" StorageUser ann '{quota: 1Gi}'
  within 20 says "^False NoGateway" reason --namespace "$TENANT" bucket/backups
  patch_gateways '{count: 2, drive: true, s3: true}'
  ready storagecluster/cuttle
  within 30 serves_both
  provided bucket/backups storageuser/ann
  is "https://cuttle-gateway.$SYSTEM.svc" field storagecluster/cuttle .status.endpoints.web
  is ClusterIP field service/cuttle-gateway .spec.type --namespace "$SYSTEM"
  is_restricted deployment/cuttle-auth
  is_restricted statefulset/cuttle-gateway-0
}

readonly LOGIN='curl -fsS --cacert $CUTTLE_CA_FILE $CUTTLE_WEB_URL/api/user/login \
  --json "{\"username\": \"$CUTTLE_USER\", \"password\": \"$CUTTLE_PASSWORD\"}"'
readonly DAV='curl -fsS --cacert $CUTTLE_CA_FILE --user $CUTTLE_USER:$CUTTLE_PASSWORD'

# uses_the_drive POD NAMESPACE: what goes up by one protocol comes down by the other.
uses_the_drive() {
  local fill='head -c 300000 /dev/urandom >up; sha256sum <up' sum
  within 30 says '"token"' in_client "$1" "$LOGIN" "$2"
  sum=$(in_client "$1" "$fill; $DAV -o /dev/null -T up \$CUTTLE_WEB_URL/dav/$1-dav" "$2")
  is "$sum" in_drive "$1" "cuttle drive get /$1-dav down >&2; sha256sum <down" "$2"
  sum=$(in_drive "$1" "$fill; cuttle drive put up /$1-rpc >&2" "$2")
  is "$sum" in_client "$1" "$DAV \$CUTTLE_WEB_URL/dav/$1-rpc | sha256sum" "$2"
}

admin_uploads() {
  client "$SYSTEM" admin '.spec.volumes[0] = {name: "ca", configMap: {name: "cuttle-gateway"}}
    | .spec.containers[] |= (.envFrom = [{configMapRef: {name: "cuttle-gateway"}}] | .env = [{name: "CUTTLE_USER", value: "admin"},
      {name: "CUTTLE_PASSWORD", valueFrom: {secretKeyRef: {name: "cuttle-admin", key: "password"}}}])'
  uses_the_drive admin "$SYSTEM"
  is "" field secret/cuttle-admin .metadata.ownerReferences --namespace "$SYSTEM"
  system delete pod admin --wait=false
}

user_uploads() {
  local download="$DAV -o /dev/null \$CUTTLE_WEB_URL/dav/ann-dav"
  client "$TENANT" ann
  uses_the_drive ann "$TENANT"
  says "^x-auth-token" in_client ann 'curl -fsSi --cacert $OS_CACERT -H "X-Auth-User: $ST_USER" -H "X-Auth-Key: $ST_KEY" $ST_AUTH'
  refuses "AccessDenied" in_client ann "aws s3 ls s3://$(secret_of backups BUCKET_NAME)"
  tenant delete storageuser ann
  within 20 refuses "error: 40[13]" in_client ann "$download"
  declare_in "$TENANT" StorageUser ann '{deletionPolicy: Delete}'
  provided storageuser/ann
  within 10 in_client ann "CUTTLE_PASSWORD=$(secret_of ann CUTTLE_PASSWORD); $download"
  tenant delete storageuser ann --timeout 60s
  is "" jq -r '.[].name | select(. == "ann.shop")' <<<"$(admin user list --output json)"
}

# with_new_key SCRIPT: runs it in the Bucket's pod, whose own environment is of an earlier Secret.
with_new_key() {
  in_client backups "export AWS_ACCESS_KEY_ID=$(secret_of backups AWS_ACCESS_KEY_ID) \
    AWS_SECRET_ACCESS_KEY=$(secret_of backups AWS_SECRET_ACCESS_KEY); $1"
}

bucket_follows_its_policy() {
  local read='aws s3 cp s3://$BUCKET_NAME/file - | cmp - up'
  client "$TENANT" backups 'del(.spec.containers[1])'
  in_client backups "head -c 300000 /dev/urandom >up; aws s3 cp up s3://\$BUCKET_NAME/file; $read"
  says Enabled in_client backups 'aws s3api get-bucket-versioning --bucket $BUCKET_NAME'
  refuses "quota" in_client backups 'truncate --size 8100K large; aws s3 cp large s3://$BUCKET_NAME/large'
  refuses "pool cannot change" tenant patch bucket backups --type merge --patch 'spec: {pool: scratch}'

  tenant delete bucket backups
  within 20 refuses "403|AccessDenied|InvalidAccessKeyId" in_client backups 'aws s3 ls s3://$BUCKET_NAME'
  within 20 absent --namespace "$TENANT" secret/backups
  declare_in "$TENANT" Bucket backups '{deletionPolicy: Delete}'
  provided bucket/backups
  within 10 with_new_key "$read"

  tenant delete bucket backups --timeout 60s
  declare_in "$TENANT" Bucket backups '{}'
  provided bucket/backups
  is "" with_new_key 'aws s3 ls s3://$BUCKET_NAME'
}

tenants_are_kept_apart() {
  refuses "Unsupported value" declare_in default StorageUser boss '{role: admin}'
  refuses "3 to 63" declare_in default Bucket bad '{bucketName: Capital}'
  refuses "count of 1" patch_gateways '{count: 0}'
  refuses "needs a metadata server" k patch storagecluster cuttle --type merge --patch 'spec: {metadataServers: {count: 0}}'
  k create secret generic precious --from-literal kept=yes
  k exec --stdin --namespace "$SYSTEM" deploy/cuttle-operator -- cuttle user create bob.default --password-stdin <<<"made by hand"
  declare_in "$TENANT" Bucket named '{bucketName: ledgers, pool: scratch, deletionPolicy: Delete}'
  provided bucket/named
  declare_in default Bucket named '{bucketName: ledgers, deletionPolicy: Delete}'
  declare_in default Bucket precious '{}'
  declare_in default StorageUser bob '{deletionPolicy: Delete}'
  within 20 says "^False BucketTaken" reason bucket/named
  within 20 says "^False SecretTaken" reason bucket/precious
  within 20 says "^False UserTaken" reason storageuser/bob
  k delete bucket/named bucket/precious storageuser/bob --timeout 30s
  is '{"kept":"eWVz"}' field secret/precious .data
  says ledgers admin bucket list
  says bob.default admin user list
}

ingress_is_made() {
  local routes='[.spec.rules[] | "\(.host)=\(.http.paths[0].backend.service | "\(.name):\(.port.name)")"] | join(" ")'
  absent --namespace "$SYSTEM" ingresses
  patch_gateways '{ingress: {className: any, webHost: files.example.com, s3Host: s3.example.com}}'
  within 20 is https://files.example.com field storagecluster/cuttle .status.endpoints.ingressWeb
  is "files.example.com=cuttle-gateway:web s3.example.com=cuttle-gateway:s3" \
    jq -r "$routes" <<<"$(system get ingress cuttle-gateway --output json)"
}

# The Bucket `named` has the policy Delete, and no auth service is left to carry it out.
stop_front_ends() {
  patch_gateways '{count: 0, drive: false, s3: false, ingress: null}'
  within 30 absent --namespace "$SYSTEM" {service,ingress,configmap}/cuttle-gateway deployment/cuttle-auth
  tenant delete buckets --all --timeout 30s
  within 10 says DataKept tenant get events
  system get secret cuttle-admin cuttle-serving-ca
  k delete namespace "$TENANT" --wait=false
}

check_tenants() {
  check "the gateways serve the drive and buckets behind one Service" start_front_ends
  meanwhile "the admin signs in and uploads through the Service" admin_uploads
  meanwhile "so does a StorageUser, whose account and files follow its policy" user_uploads
  meanwhile "the AWS CLI uses a Bucket's Secret, and the data follows its policy" bucket_follows_its_policy
  check "a tenant takes no role, account, bucket or Secret that is not its own" tenants_are_kept_apart
  check "an Ingress is made when asked for" ingress_is_made
  rejoin
}
