# Runs corroborate as an Indexed Job (Kubernetes 1.31 or later). First make the token:
#
#   od -An -N32 -tx1 /dev/urandom | tr -d ' \n' | kubectl create secret generic corroborate --from-file=token=/dev/stdin
#
# Set the image, which launch/Containerfile builds, the bucket and its region. The pods share no disk. They reach the
# bucket by their service account's role, or else by a secret with AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and any
# AWS_ENDPOINT_URL:
#
#   kubectl create secret generic corroborate-bucket --from-env-file=aws.env
apiVersion: v1
kind: Service
metadata:
  # Rank 0 is looked for at JOB-0.JOB, so the service has the job's name.
  name: corroborate
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    batch.kubernetes.io/job-name: corroborate
---
apiVersion: batch/v1
kind: Job
metadata:
  name: corroborate
spec:
  completionMode: Indexed
  # These two and WORLD_SIZE are the number of ranks.
  completions: 4
  parallelism: 4
  # When one pod is lost, the others exit 75, and all are replaced. Only a pod that was killed counts here, as for its
  # memory. Ranks that can never meet exit 75 too, so a deadline ends the job in any case.
  backoffLimit: 6
  activeDeadlineSeconds: 172800
  podFailurePolicy:
    rules:
      - action: Ignore
        onPodConditions:
          - type: DisruptionTarget
            status: "True"
      - action: Ignore
        onExitCodes:
          operator: In
          values: [75]
      - action: FailJob
        onExitCodes:
          operator: In
          values: [1, 2]
  template:
    spec:
      subdomain: corroborate
      # The account that has the role, if you use one.
      serviceAccountName: default
      restartPolicy: Never
      # The time to finish a round and save, after SIGTERM.
      terminationGracePeriodSeconds: 120
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        fsGroup: 65532
      containers:
        - name: corroborate
          image: corroborate:0.1.0
          args:
            - infer
            - s3://my-bucket/reports.csv
            - --graph=s3://my-bucket/links.csv
            - --checkpoint=s3://my-bucket/checkpoints
            - --out=s3://my-bucket/results
            - --parts
            - --cluster
            - --token-file=/secret/token
            - --join-timeout=900
          env:
            - name: WORLD_SIZE
              value: "4"
            - name: AWS_REGION
              value: us-east-1
          envFrom:
            - secretRef:
                name: corroborate-bucket
                optional: true
          resources:
            limits:
              cpu: "8"
              memory: 16Gi
          volumeMounts:
            - name: token
              mountPath: /secret
              readOnly: true
      volumes:
        - name: token
          secret:
            secretName: corroborate
