"""The ensemble: a mixture of bagged density trees and of smooth experts that boosted trees correct."""
