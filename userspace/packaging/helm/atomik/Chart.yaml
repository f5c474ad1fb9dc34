apiVersion: v2
name: atomik
description: The operator that runs atomik's daemons and injects them into pods as sidecars
type: application
version: 1.0.0
appVersion: "1.0.0"
kubeVersion: ">=1.30.0-0"
